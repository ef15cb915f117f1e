package directio

import (
	"io"
	"os"

	"github.com/quire-backup/quire/internal/base/bufpool"
)

// Readers opens ranges of files. It bounds the memory that they take between them.
type Readers struct{ turns chan struct{} }

// NewReaders lets so many ranges at once be read past the cache, each with a buffer of Step
// bytes. Any more go through it.
func NewReaders(most int) Readers { return Readers{make(chan struct{}, most)} }

// Range reads length bytes of f from offset, or as many as there are. It takes f over.
func (rs Readers) Range(f *os.File, offset, length int64) io.ReadCloser {
	if length >= Step {
		select {
		case rs.turns <- struct{}{}:
			if undo := bypass(int(f.Fd())); undo != nil {
				return &reader{file: f, offset: offset, end: offset + length, cache: undo, turns: rs.turns, held: bufpool.Get(Step)}
			}
			<-rs.turns
		default:
		}
	}
	return struct {
		io.Reader
		io.Closer
	}{io.NewSectionReader(f, offset, length), f}
}

// reader reads whole sectors, and hands on the bytes that were asked for.
type reader struct {
	file *os.File
	// offset is that of the first byte that has not been in rest.
	offset, end int64
	held, rest  []byte
	// cache turns the cache back on. It is nil once it has.
	cache func() error
	turns chan struct{}
}

func (r *reader) Read(p []byte) (int, error) {
	if r.held == nil {
		return 0, os.ErrClosed
	}
	if len(r.rest) == 0 {
		if err := r.fill(); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

func (r *reader) fill() error {
	if r.offset >= r.end {
		return io.EOF
	}
	skip := r.offset % sector
	start := r.offset - skip
	sectors := r.held[:min(Step, (r.end-start+sector-1)/sector*sector)]
	n, err := r.file.ReadAt(sectors, start)
	if int64(n) > skip {
		// After a short read comes a second, from an odd offset. If its error is real, it comes again.
		r.rest = sectors[skip:min(int64(n), r.end-start)]
		r.offset += int64(len(r.rest))
		return nil
	}
	if cache := r.cache; misaligned(err) && cache != nil {
		if r.cache = nil; cache() == nil {
			return r.fill()
		}
	}
	return err
}

func (r *reader) Close() error {
	if r.held != nil {
		bufpool.Put(r.held)
		r.held, r.rest = nil, nil
		<-r.turns
	}
	return r.file.Close()
}
