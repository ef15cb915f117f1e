// Package spill keeps on disk what would not fit in memory. Its files have no name and are
// encrypted under a key that dies with the process, since they hold the names of users' files.
package spill

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
)

const writeSize = 64 << 10

// File is an append-only scratch file. Writes are not buffered and must come from one
// goroutine at a time; ReadAt and Size may be called from any, also during a Write.
type File struct {
	file    *os.File
	linked  bool
	block   cipher.Block
	stream  cipher.Stream
	scratch []byte
	size    atomic.Int64
	// err is kept, because writing again at the same offset would reuse the key stream.
	err error
}

// NewFile creates a scratch file in tempDir, or in the system's temporary directory if that is "".
func NewFile(tempDir string) (*File, error) {
	key := make([]byte, 32)
	if _, err := rand.Read(key); err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	file, err := os.CreateTemp(tempDir, "quire-spill-")
	if err != nil {
		return nil, fmt.Errorf("cannot create a scratch file: %w", err)
	}
	// Windows does not remove an open file, so there it goes at Close.
	f := &File{file: file, linked: os.Remove(file.Name()) != nil, block: block}
	f.stream = f.streamAt(0)
	return f, nil
}

func (f *File) streamAt(offset int64) cipher.Stream {
	var counter, skipped [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[8:], uint64(offset/aes.BlockSize))
	stream := cipher.NewCTR(f.block, counter[:])
	skip := skipped[:offset%aes.BlockSize]
	stream.XORKeyStream(skip, skip)
	return stream
}

// Write appends p. After one failure every Write fails, but what was written stays readable.
func (f *File) Write(p []byte) (int, error) {
	done := 0
	for done < len(p) && f.err == nil {
		n := min(len(p)-done, writeSize)
		if len(f.scratch) < n {
			f.scratch = make([]byte, n)
		}
		f.stream.XORKeyStream(f.scratch, p[done:done+n])
		if _, err := f.file.WriteAt(f.scratch[:n], f.Size()); err != nil {
			f.err = fmt.Errorf("cannot write a scratch file: %w", err)
			break
		}
		f.size.Add(int64(n))
		done += n
	}
	return done, f.err
}

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(p []byte, offset int64) (int, error) {
	there := min(int64(len(p)), max(f.Size()-offset, 0))
	n, err := f.file.ReadAt(p[:there], offset)
	if n > 0 {
		f.streamAt(offset).XORKeyStream(p[:n], p[:n])
	}
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// Size is the number of bytes written.
func (f *File) Size() int64 { return f.size.Load() }

// Close discards the file.
func (f *File) Close() error {
	err := f.file.Close()
	if f.linked {
		err = errors.Join(err, os.Remove(f.file.Name()))
	}
	return err
}
