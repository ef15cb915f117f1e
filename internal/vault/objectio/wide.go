package objectio

import (
	"cmp"
	"context"
	"io"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/transfer/inflight"
)

// RangeBytes is the most that one request reads of something large. What is in flight must
// cover the time of one request, so a fast link to a far store needs many short ones.
const RangeBytes = 2 << 20

// rangesAhead is more than any budget allows.
const rangesAhead = 64

// IsNear reports whether b is on this machine, where more requests at once gain nothing.
func IsNear(b backend.Backend) bool {
	_, ok := backend.As[backend.Directory](b)
	return ok
}

type wideRange struct {
	done chan struct{}
	size int
	data []byte
	err  error
}

type wideReader struct {
	ctx     context.Context
	cancel  context.CancelFunc
	budget  *inflight.Budget
	ranges  chan *wideRange
	current *wideRange
	rest    []byte
	err     error
}

// OpenWide reads an object that should have the given size by many ranges at once, as far ahead as
// budget allows. It shows one byte more of an object that is longer. Any failure comes from Read.
func OpenWide(ctx context.Context, b backend.Backend, l *inflight.Limiter, budget *inflight.Budget, name string, size int64) io.ReadCloser {
	ctx, cancel := context.WithCancel(ctx)
	w := &wideReader{ctx: ctx, cancel: cancel, budget: budget, ranges: make(chan *wideRange, rangesAhead)}
	go func() {
		defer close(w.ranges)
		for offset := int64(0); offset < size; offset += RangeBytes {
			r := &wideRange{done: make(chan struct{}), size: RangeBytes}
			if size-offset <= RangeBytes {
				r.size = int(size-offset) + 1
			}
			if ctx.Err() != nil || budget.Take(ctx, bufpool.Cost(r.size)) != nil {
				return
			}
			if l.Acquire(ctx) != nil {
				budget.Give(bufpool.Cost(r.size))
				return
			}
			go func() {
				defer close(r.done)
				defer l.Release(r.size)
				r.data = bufpool.Get(r.size)
				var n int
				n, r.err = At(ctx, b, name, r.data, offset)
				if r.data = r.data[:n]; r.err == nil && (n < r.size || offset+RangeBytes >= size) {
					r.err = io.EOF
				}
			}()
			w.ranges <- r // Close drains the channel.
		}
	}()
	return w
}

func (w *wideReader) Read(p []byte) (int, error) {
	for len(w.rest) == 0 {
		if w.release(); w.err != nil {
			return 0, w.err
		}
		if w.current = <-w.ranges; w.current == nil {
			w.err = cmp.Or(context.Cause(w.ctx), io.EOF)
		} else {
			<-w.current.done
			w.rest, w.err = w.current.data, w.current.err
		}
	}
	n := copy(p, w.rest)
	w.rest = w.rest[n:]
	return n, nil
}

func (w *wideReader) release() {
	if r := w.current; r != nil {
		<-r.done
		bufpool.Put(r.data)
		w.budget.Give(bufpool.Cost(r.size))
	}
	w.current, w.rest = nil, nil
}

func (w *wideReader) Close() error {
	w.cancel()
	w.release()
	for w.current = range w.ranges {
		w.release()
	}
	return nil
}
