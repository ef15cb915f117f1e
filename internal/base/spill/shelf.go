package spill

import (
	"fmt"
	"io"
)

// shelfMemory is how much gathers before it goes to disk.
const shelfMemory = 1 << 20

// Shelf keeps bytes that are asked for by their place. If the disk is full or cannot be written,
// it carries on in memory. Get may be called from many goroutines, but not during a Put.
type Shelf struct {
	tempDir func() string
	file    *File
	noDisk  bool
	// tail follows the first stored bytes of the file.
	stored int64
	tail   []byte
}

// NewShelf returns an empty Shelf. It asks for tempDir only once it has outgrown its memory.
func NewShelf(tempDir func() string) *Shelf { return &Shelf{tempDir: tempDir} }

// Put appends a copy of data, and returns its offset.
func (s *Shelf) Put(data []byte) int64 {
	offset := s.stored + int64(len(s.tail))
	if s.tail = append(s.tail, data...); len(s.tail) < shelfMemory || s.noDisk {
		return offset
	}
	var err error
	if s.file == nil {
		s.file, err = NewFile(s.tempDir())
	}
	if err == nil {
		_, err = s.file.Write(s.tail)
	}
	if s.noDisk = err != nil; err == nil {
		s.stored, s.tail = s.stored+int64(len(s.tail)), s.tail[:0]
		if cap(s.tail) > 2*shelfMemory { // One large Put must not keep its room.
			s.tail = nil
		}
	}
	return offset
}

// Get returns a copy of all or a part of what one Put took.
func (s *Shelf) Get(offset int64, length int) ([]byte, error) {
	data := make([]byte, length)
	if offset >= s.stored {
		if copy(data, s.tail[min(offset-s.stored, int64(len(s.tail))):]) < length {
			return nil, io.ErrClosedPipe
		}
	} else if n, err := s.file.ReadAt(data, offset); n < length {
		return nil, fmt.Errorf("cannot read a scratch file: %w", err)
	}
	return data, nil
}

// Close discards the bytes.
func (s *Shelf) Close() {
	if s.file != nil {
		_ = s.file.Close() // Nothing was written that is still needed.
	}
	*s = Shelf{}
}
