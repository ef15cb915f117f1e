// Package inflight bounds the requests and the bytes that are in flight.
package inflight

import (
	"cmp"
	"context"
	"iter"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	fewest = 4
	// first is enough to fill a link of 100 MB/s with connections of 10 MB/s.
	first = 16
	most  = 256
	// A request counts as this many bytes more than it carries, so that a run of small
	// objects and a run of large ones are measured on one scale.
	requestWeight = 64 << 10
	shortestRound = 40 * time.Millisecond
	// A limit that gained nothing is tried again after this many rounds: networks change.
	restRounds = 16
)

// Limiter finds how many requests to keep in flight. It doubles the number while that
// raises throughput, and steps back when it does not. A directory settles at a few, and a
// distant bucket at hundreds.
type Limiter struct {
	slots chan struct{}
	now   func() time.Time

	mu sync.Mutex
	// debt is slots that are to be withdrawn as they come back.
	limit, debt int
	round       round
	// before is the throughput at half the limit, if the limit is on trial.
	before float64
	rest   int
}

type round struct {
	start       time.Time
	done        int
	work        int64
	anyoneWaits bool
}

// NewLimiter returns a limiter that starts low.
func NewLimiter() *Limiter {
	l := &Limiter{slots: make(chan struct{}, most), now: time.Now}
	l.resize(first)
	return l
}

// Acquire waits for a turn. Each success needs one Release.
func (l *Limiter) Acquire(ctx context.Context) error {
	select {
	case <-l.slots:
		return nil
	default:
	}
	l.mu.Lock()
	l.round.anyoneWaits = true
	l.mu.Unlock()
	select {
	case <-l.slots:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Release ends a request that moved the given number of bytes.
func (l *Limiter) Release(bytes int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.debt > 0 {
		l.debt--
	} else {
		l.slots <- struct{}{}
	}
	now := l.now()
	if l.round.start.IsZero() {
		l.round.start = now
		return
	}
	l.round.done++
	l.round.work += int64(bytes) + requestWeight
	if elapsed := now.Sub(l.round.start); l.round.done >= 2*l.limit && elapsed >= shortestRound {
		l.adjust(float64(l.round.work) / elapsed.Seconds())
		l.round = round{start: now}
	}
}

func (l *Limiter) adjust(throughput float64) {
	onTrial := l.before > 0
	gained := throughput > 1.15*l.before
	l.before = 0
	switch {
	case onTrial && !gained:
		l.resize(l.limit / 2)
		l.rest = restRounds
	case l.rest > 0:
		l.rest--
	case l.round.anyoneWaits && l.limit < most:
		l.before = throughput
		l.resize(2 * l.limit)
	}
}

func (l *Limiter) resize(limit int) {
	for ; l.limit < limit; l.limit++ {
		if l.debt > 0 {
			l.debt--
		} else {
			l.slots <- struct{}{}
		}
	}
	for ; l.limit > max(limit, fewest); l.limit-- {
		select {
		case <-l.slots:
		default:
			l.debt++
		}
	}
}

// Do runs one request of about the given size in its turn.
func (l *Limiter) Do(ctx context.Context, bytes int, request func() error) error {
	if err := l.Acquire(ctx); err != nil {
		return err
	}
	defer l.Release(bytes)
	return request()
}

// Each calls request for every item, as many at once as the limiter allows, and returns
// the first error.
func Each[T any](ctx context.Context, l *Limiter, items []T, request func(ctx context.Context, i int, item T) error) error {
	return EachOf(ctx, l, Listed(items), request)
}

// Listed yields items with no error.
func Listed[T any](items []T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
	}
}

// EachOf is Each for items that come one by one, or end with an error.
func EachOf[T any](ctx context.Context, l *Limiter, items iter.Seq2[T, error], request func(ctx context.Context, i int, item T) error) error {
	group, ctx := errgroup.WithContext(ctx)
	count := 0
	for item, err := range items {
		if err == nil {
			err = l.Acquire(ctx)
		}
		if err != nil {
			return cmp.Or(group.Wait(), err)
		}
		i := count
		count++
		group.Go(func() error {
			defer l.Release(0)
			return request(ctx, i, item)
		})
	}
	return group.Wait()
}
