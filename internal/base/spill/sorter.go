package spill

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"iter"
	"slices"
)

const (
	// sortMemory is the size of the records and their spans at which they go to disk.
	sortMemory = 2 << 20
	// mergeMemory is shared between the read buffers of all runs.
	mergeMemory = 1 << 20
	spanSize    = 16
)

// span is where a record lies in memory, or a run in the file.
type span struct{ start, end int64 }

// Sorter sorts any number of byte records in a few MiB. If the disk is full or cannot be
// written, it carries on in memory. It is not safe for concurrent use.
type Sorter struct {
	tempDir string
	limit   int
	data    []byte
	records []span
	file    *File
	runs    []span
	noDisk  bool
}

// NewSorter returns an empty Sorter. It touches tempDir only once it has outgrown its memory.
func NewSorter(tempDir string) *Sorter {
	return &Sorter{tempDir: tempDir, limit: sortMemory}
}

// Add takes a copy of record. Equal records are all kept.
func (s *Sorter) Add(record []byte) error {
	if s.limit == 0 {
		return fmt.Errorf("add to a sorter: %w", io.ErrClosedPipe)
	}
	start := len(s.data)
	s.data = append(s.data, record...)
	s.records = append(s.records, span{int64(start), int64(len(s.data))})
	if !s.noDisk && len(s.data)+spanSize*len(s.records) >= s.limit {
		s.noDisk = s.writeRun() != nil
	}
	return nil
}

func (s *Sorter) record(r span) []byte { return s.data[r.start:r.end:r.end] }

func (s *Sorter) sort() {
	slices.SortFunc(s.records, func(a, b span) int { return bytes.Compare(s.record(a), s.record(b)) })
}

// writeRun moves the records from memory to the file, or leaves them all where they are.
func (s *Sorter) writeRun() (err error) {
	if s.file == nil {
		if s.file, err = NewFile(s.tempDir); err != nil {
			return err
		}
	}
	s.sort()
	start := s.file.Size()
	w := bufio.NewWriterSize(s.file, writeSize)
	for _, r := range s.records {
		framed := binary.AppendUvarint(w.AvailableBuffer(), uint64(r.end-r.start))
		if _, err := w.Write(append(framed, s.record(r)...)); err != nil {
			return err
		}
	}
	if err := w.Flush(); err != nil {
		return err
	}
	s.runs = append(s.runs, span{start, s.file.Size()})
	s.data, s.records = s.data[:0], s.records[:0]
	return nil
}

// All yields the records in bytewise order. Each is valid only until the next is yielded.
// It can be ranged over again, and records can be added between two rangings.
func (s *Sorter) All() iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		s.sort()
		if len(s.runs) > 0 {
			if err := s.merge(yield); err != nil {
				yield(nil, fmt.Errorf("cannot read a scratch file: %w", err))
			}
			return
		}
		for _, r := range s.records {
			if !yield(s.record(r), nil) {
				return
			}
		}
	}
}

// Close discards the records.
func (s *Sorter) Close() error {
	file := s.file
	*s = Sorter{}
	if file == nil {
		return nil
	}
	return file.Close()
}
