package objectio

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/transfer/throttle"
)

const (
	bytesInFlight = 50 << 20
	// wideBytes is what a far store gets on top: eleven parts in all.
	wideBytes    = 42 << 20
	abortTimeout = 15 * time.Second
)

// Uploader is safe for concurrent use. After one upload has failed, it starts no more.
type Uploader struct {
	ctx     context.Context
	fail    context.CancelCauseFunc
	backend backend.Backend
	limiter *inflight.Limiter
	budget  *inflight.Budget
	running sync.WaitGroup
	gauge   inflight.Gauge
	backlog *throttle.Backlog
}

// NewUploader returns an uploader whose work ends with ctx.
func NewUploader(ctx context.Context, b backend.Backend, limiter *inflight.Limiter) *Uploader {
	ctx, fail := context.WithCancelCause(ctx)
	return &Uploader{ctx: ctx, fail: fail, backend: b, limiter: limiter, backlog: throttle.BacklogOf(ctx), budget: inflight.NewBudget(bytesInFlight).WithReserve(wideBytes)}
}

// Wait returns the first failure once nothing is in flight. Every object must be finished or aborted.
func (u *Uploader) Wait() error {
	u.running.Wait()
	return context.Cause(u.ctx)
}

// Upload is one object being written. It belongs to one goroutine.
type Upload struct {
	*Uploader
	// Outcome, if set before Start, is told how the object fared. If it returns true of
	// a failure, that is this object's alone: it is dropped, and the uploader goes on.
	Outcome func(error) (excused bool)
	excused atomic.Bool

	name string
	opt  backend.PutOptions
	// left is how many bytes have no buffer yet.
	left  int64
	parts backend.Upload // nil for an object that takes one request
	sent  inflight.Group
	next  int
	// filling is the part being written, and size is the size that it will have.
	filling []byte
	size    int
}

// Start makes o an object of exactly size bytes.
func (u *Uploader) Start(o *Upload, name string, size int64, opt backend.PutOptions) (err error) {
	o.Uploader, o.name, o.opt, o.left = u, name, opt, size
	if err := context.Cause(u.ctx); err != nil || size <= backend.MaxPut {
		return err
	}
	if o.parts, err = u.backend.Begin(u.ctx, name, size, opt); err != nil {
		if o.parts = nil; o.excuse(err) {
			return ErrExcused
		}
		return cmp.Or(context.Cause(u.ctx), err)
	}
	return nil
}

// ErrExcused ends the writing of an object whose failure its Outcome has excused.
var ErrExcused = errors.New("the object was dropped")

// excuse reports whether the object is to be dropped with no harm to the others.
func (o *Upload) excuse(err error) bool {
	if o.Outcome != nil && o.ctx.Err() == nil && o.Outcome(err) {
		o.excused.Store(true)
		return true
	}
	return false
}

// AvailableBuffer lets a writer build its next bytes where they will stay.
func (o *Upload) AvailableBuffer() []byte {
	return o.filling[len(o.filling):len(o.filling):o.size]
}

// Write implements io.Writer.
func (o *Upload) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if len(o.filling) == o.size {
			if err := o.turn(); err != nil {
				return 0, err
			}
		}
		n := min(len(rest), o.size-len(o.filling))
		o.filling, rest = append(o.filling, rest[:n]...), rest[n:]
		o.backlog.Add(n)
	}
	return len(p), nil
}

// turn sends the full part, if there is one, and starts the next.
func (o *Upload) turn() error {
	if o.left == 0 {
		return fmt.Errorf("%s is longer than was declared", o.name)
	}
	if o.excused.Load() {
		return ErrExcused
	}
	size := o.left
	if o.parts != nil {
		if size = min(size, o.parts.PartSize()); o.size > 0 {
			if err := o.send(&o.sent); err != nil {
				return err
			}
		}
	}
	if err := o.budget.Take(o.ctx, bufpool.Cost(int(size))); err != nil {
		return err
	}
	o.filling, o.size, o.left = bufpool.Get(int(size))[:0], int(size), o.left-size
	return nil
}

func (o *Upload) send(group *inflight.Group) error {
	if err := o.limiter.Acquire(o.ctx); err != nil {
		return err
	}
	data, n := o.filling, o.next
	o.filling, o.size, o.next = nil, 0, n+1
	o.running.Add(1)
	group.Go(func() (err error) {
		defer o.running.Done()
		began := time.Now()
		ctx, sent := o.backlog.Sending(o.ctx, len(data))
		defer sent()
		if o.parts != nil {
			err = o.parts.Put(ctx, n, data)
		} else {
			err = o.backend.Put(ctx, o.name, data, o.opt)
		}
		if err == nil && !IsNear(o.backend) {
			o.fitBudget(len(data), time.Since(began))
		}
		if (err != nil || o.parts == nil) && o.excuse(err) {
			err = nil
		} else if err != nil {
			o.fail(err)
		}
		o.limiter.Release(len(data))
		o.release(data, len(data))
		return o.cause(err)
	})
	return nil
}

// fitBudget takes the time of an upload to a far store. Objects that are smaller than a part need less of the
// reserve to fill the link, and more of their buffers would only be left over when a large file follows.
func (u *Uploader) fitBudget(size int, took time.Duration) {
	switch u.gauge.Note(size, took); {
	case !u.gauge.Wide():
		u.budget.Widen(0)
	case size >= backend.MaxPut:
		u.budget.Widen(wideBytes)
	case size >= inflight.GaugedBytes:
		u.budget.Widen(wideBytes / 4)
	}
}

// cause prefers the failure that stopped everything to the cancellations that followed it.
func (o *Upload) cause(err error) error {
	if err == nil {
		return nil
	}
	return cmp.Or(context.Cause(o.ctx), err)
}

func (o *Upload) release(data []byte, size int) {
	if size > 0 {
		bufpool.Put(data)
		o.budget.Give(bufpool.Cost(size))
	}
}

// Finish sends the rest in the background. The object is stored once done is idle with no error.
func (o *Upload) Finish(done *inflight.Group) error {
	if o.left > 0 || len(o.filling) < o.size {
		return errors.Join(fmt.Errorf("%s is shorter than was declared", o.name), o.Abort())
	}
	last := done
	if o.parts != nil {
		last = &o.sent
	}
	if err := o.send(last); err != nil {
		return cmp.Or(o.Abort(), err)
	}
	if o.parts == nil {
		return nil
	}
	o.running.Add(1)
	done.Go(func() error {
		defer o.running.Done()
		err := o.sent.Wait()
		if err == nil && !o.excused.Load() {
			err = o.parts.Commit(o.ctx)
			o.excuse(err)
		}
		if o.excused.Load() {
			return o.Abort()
		}
		if err != nil {
			o.fail(err)
			return o.Abort()
		}
		return nil
	})
	return nil
}

// Abort discards the object, and returns the uploader's failure if it has one.
// Parts that cannot be discarded now are left for a prune.
func (o *Upload) Abort() error {
	o.backlog.Add(-len(o.filling))
	o.release(o.filling, o.size)
	o.filling, o.size = nil, 0
	if o.parts != nil {
		_ = o.sent.Wait()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(o.ctx), abortTimeout)
		defer cancel()
		_ = o.parts.Abort(ctx)
	}
	return context.Cause(o.ctx)
}
