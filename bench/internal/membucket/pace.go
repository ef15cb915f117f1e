package membucket

import (
	"io"
	"net/http"
	"sync"
	"time"
)

// slack is how far a link may make up for a sleep that went on too long.
const slack = 5 * time.Millisecond

// link is when a line will have carried all that it was given.
type link struct {
	mu   sync.Mutex
	free time.Time
}

func (l *link) carry(bytes int, speed float64) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	if idle := time.Now().Add(-slack); l.free.Before(idle) {
		l.free = idle
	}
	if speed > 0 {
		l.free = l.free.Add(time.Duration(float64(bytes) / speed * float64(time.Second)))
	}
	return l.free
}

// pacer returns the function that waits for some bytes of one request to pass.
func (s *Server) pacer(shared *link) func(bytes int) {
	own := &link{free: time.Now()}
	return func(bytes int) {
		mine, ours := own.carry(bytes, s.opt.Connection), shared.carry(bytes, s.opt.Link)
		if wait := max(time.Until(mine), time.Until(ours)); wait > slack {
			time.Sleep(wait)
		}
	}
}

type pacedReader struct {
	io.Reader
	pass func(bytes int)
}

func (r pacedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p[:min(len(p), 128<<10)])
	r.pass(n)
	return n, err
}

type pacedWriter struct {
	http.ResponseWriter
	pass func(bytes int)
}

func (w pacedWriter) Write(p []byte) (int, error) {
	w.pass(len(p))
	return w.ResponseWriter.Write(p)
}
