package inflight

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"
)

// Budget bounds the bytes that are held at once. It serves those who wait in order.
type Budget struct {
	size  int64
	bytes *semaphore.Weighted

	mu sync.Mutex
	// held is how much of the reserve is kept back, which is less than all until the takers have given it back.
	reserve, held int64
	wide          bool
}

// NewBudget returns a budget of size bytes.
func NewBudget(size int64) *Budget {
	return &Budget{size: size, bytes: semaphore.NewWeighted(size)}
}

// WithReserve returns a budget like b that Widen can add to.
func (b *Budget) WithReserve(reserve int64) *Budget {
	bytes := semaphore.NewWeighted(b.size + reserve)
	bytes.TryAcquire(reserve)
	return &Budget{size: b.size, bytes: bytes, reserve: reserve, held: reserve}
}

// Widen adds the reserve to the budget, or takes it away again as bytes are given back.
func (b *Budget) Widen(wide bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.wide = wide; wide {
		b.bytes.Release(b.held)
		b.held = 0
	}
}

// Take waits until n bytes are free. More than the whole budget is granted alone.
func (b *Budget) Take(ctx context.Context, n int64) error {
	if b.bytes.Acquire(ctx, min(n, b.size)) != nil {
		return context.Cause(ctx)
	}
	return nil
}

// Give returns what one Take took.
func (b *Budget) Give(n int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n = min(n, b.size); !b.wide {
		back := min(n, b.reserve-b.held)
		b.held, n = b.held+back, n-back
	}
	b.bytes.Release(n)
}
