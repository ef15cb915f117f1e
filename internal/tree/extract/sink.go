package extract

import (
	"bytes"
	"context"

	"github.com/quire-backup/quire/internal/base/directio"
	"github.com/quire-backup/quire/internal/tree/syscalls"
)

const (
	bufferSize = 256 << 10
	// holeSize is the block size of nearly every file system, and so the smallest hole.
	holeSize  = 4096
	flushStep = 2 << 20
)

var zeros [holeSize]byte

// sink writes contents to a new file in large pieces, leaving holes if it is sparse.
type sink struct {
	ctx    context.Context
	file   syscalls.File
	sparse bool
	wrote  func(int64)
	buf    []byte
	// offset is where buf belongs, and flushed how far the disk has been told to write.
	offset, flushed int64
	// err tells the target's failures from those of the contents.
	err error
}

// Write implements io.Writer.
func (s *sink) Write(p []byte) (int, error) {
	size := len(p)
	for len(p) > 0 && s.err == nil {
		if len(s.buf) == 0 && len(p) >= cap(s.buf) && (cap(s.buf) < directio.Step || directio.Aligned(p)) {
			// Whole blocks only, so that later pieces still start where a hole can.
			n := len(p) - len(p)%holeSize
			s.put(p[:n])
			p = p[n:]
			continue
		}
		n := min(len(p), cap(s.buf)-len(s.buf))
		if s.buf, p = append(s.buf, p[:n]...), p[n:]; len(s.buf) == cap(s.buf) {
			s.put(s.buf)
			s.buf = s.buf[:0]
		}
	}
	return size - len(p), s.err
}

func (s *sink) put(p []byte) {
	size := int64(len(p))
	for s.err = s.ctx.Err(); len(p) > 0 && s.err == nil; {
		hole, data := 0, len(p)
		if s.sparse {
			hole = runOf(true, p)
			data = runOf(false, p[hole:])
		}
		s.err = s.file.WriteAt(p[hole:hole+data], s.offset+int64(hole))
		p, s.offset = p[hole+data:], s.offset+int64(hole+data)
	}
	if s.offset-s.flushed >= flushStep {
		s.file.StartFlush(s.flushed, s.offset-s.flushed)
		s.flushed = s.offset
	}
	if s.wrote != nil && s.err == nil && size > 0 {
		s.wrote(size)
	}
}

// runOf returns the length of the blocks at p's start that are all zeros, or that are not.
func runOf(zero bool, p []byte) (n int) {
	for n < len(p) {
		block := p[n:min(n+holeSize, len(p))]
		if bytes.Equal(block, zeros[:len(block)]) != zero {
			break
		}
		n += len(block)
	}
	return n
}

// finish writes what is left, and a hole at the end.
func (s *sink) finish() error {
	if s.err == nil {
		s.put(s.buf)
	}
	if s.err == nil && s.sparse {
		s.err = s.file.Truncate(s.offset)
	}
	return s.err
}
