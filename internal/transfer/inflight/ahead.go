package inflight

import (
	"io"

	"github.com/quire-backup/quire/internal/base/bufpool"
)

const (
	aheadSize  = 1 << 20
	aheadDepth = 2
)

// Ahead reads its source in a goroutine of its own, so that reading and hashing one large
// file runs beside whatever is done with it.
type Ahead struct {
	filled     chan []byte
	stop       chan struct{}
	held, rest []byte
	// err is the source's; it may be read once filled is closed.
	err error
}

// ReadAhead starts reading src. The caller must Close the result.
func ReadAhead(src io.Reader) *Ahead {
	a := &Ahead{filled: make(chan []byte, aheadDepth), stop: make(chan struct{})}
	go func() {
		defer close(a.filled)
		for a.err == nil {
			b, n := bufpool.Get(aheadSize), 0
			for n < len(b) && a.err == nil {
				var read int
				read, a.err = src.Read(b[n:])
				n += read
			}
			select {
			case a.filled <- b[:n]:
			case <-a.stop:
				return
			}
		}
	}()
	return a
}

func (a *Ahead) refill() bool {
	var open bool
	for ; len(a.rest) == 0; a.rest = a.held {
		bufpool.Put(a.held)
		if a.held, open = <-a.filled; !open {
			return false
		}
	}
	return true
}

// Read implements io.Reader.
func (a *Ahead) Read(p []byte) (int, error) {
	if !a.refill() {
		return 0, a.err
	}
	n := copy(p, a.rest)
	a.rest = a.rest[n:]
	return n, nil
}

// WriteTo implements io.WriterTo, with no copy.
func (a *Ahead) WriteTo(w io.Writer) (total int64, err error) {
	for err == nil && a.refill() {
		var n int
		n, err = w.Write(a.rest)
		total, a.rest = total+int64(n), nil
	}
	if err == nil && a.err != io.EOF { //nolint:errorlint // A wrapped EOF is a failure.
		err = a.err
	}
	return total, err
}

// Close returns once the source is no longer being read.
func (a *Ahead) Close() {
	close(a.stop)
	for b := range a.filled {
		bufpool.Put(b)
	}
}
