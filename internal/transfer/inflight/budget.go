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
	// wanted is how much of the reserve is to be kept back. Held is less until the takers have given it back.
	reserve, wanted, held int64
}

// NewBudget returns a budget of size bytes.
func NewBudget(size int64) *Budget {
	return &Budget{size: size, bytes: semaphore.NewWeighted(size)}
}

// WithReserve returns a budget like b that Widen can add to.
func (b *Budget) WithReserve(reserve int64) *Budget {
	bytes := semaphore.NewWeighted(b.size + reserve)
	bytes.TryAcquire(reserve)
	return &Budget{size: b.size, bytes: bytes, reserve: reserve, wanted: reserve, held: reserve}
}

// Widen sets how many bytes of the reserve belong to the budget. What it takes away goes as bytes are given back.
func (b *Budget) Widen(extra int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.wanted = max(b.reserve-extra, 0); b.held > b.wanted {
		b.bytes.Release(b.held - b.wanted)
		b.held = b.wanted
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
	n = min(n, b.size)
	back := min(n, b.wanted-b.held)
	b.held += back
	b.bytes.Release(n - back)
}
