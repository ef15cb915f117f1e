package directio

import (
	"io"

	"github.com/quire-backup/quire/internal/base/bufpool"
)

// Sparse reads a file from its start, and its holes past the cache, which would take a page for each 4 KiB of zeros.
// Where the holes are is only advice: every byte is read, since file systems have been known to report data as a hole.
type Sparse struct {
	fd   int
	data io.ReaderAt
	// offset is that of the first byte that has not been in rest, and holeEnd is where the last known hole ends.
	offset, holeEnd int64
	held, rest      []byte
}

// NewSparse returns nil if the file system gains nothing by it. Data reads the same descriptor through the cache.
func NewSparse(fd int, data io.ReaderAt) *Sparse {
	if !canBypass(fd) {
		return nil
	}
	return &Sparse{fd: fd, data: data, held: bufpool.Get(Step)}
}

// Read implements io.Reader.
func (s *Sparse) Read(p []byte) (int, error) {
	if len(s.rest) == 0 {
		if err := s.readHole(); err != nil {
			return 0, err
		}
	}
	if len(s.rest) > 0 {
		n := copy(p, s.rest)
		s.rest = s.rest[n:]
		return n, nil
	}
	n, err := s.data.ReadAt(p, s.offset)
	if s.offset += int64(n); n > 0 {
		return n, nil // An error that is real comes again.
	}
	return 0, err
}

// readHole fills rest if a long hole lies ahead.
func (s *Sparse) readHole() error {
	if s.offset >= s.holeEnd {
		s.holeEnd = nextData(s.fd, s.offset)
	}
	if s.holeEnd-s.offset < Step {
		return nil
	}
	undo := bypass(s.fd)
	if undo == nil {
		return nil
	}
	skip := s.offset % sector
	// Whatever fails here is read again through the cache.
	if n, _ := s.data.ReadAt(s.held, s.offset-skip); int64(n) > skip {
		s.rest = s.held[skip:n]
		s.offset += int64(len(s.rest))
	}
	return undo()
}

// Rewind makes the next Read start at the beginning.
func (s *Sparse) Rewind() { s.offset, s.holeEnd, s.rest = 0, 0, nil }

// Close releases the buffer, but not the descriptor.
func (s *Sparse) Close() {
	bufpool.Put(s.held)
	s.held, s.rest = nil, nil
}
