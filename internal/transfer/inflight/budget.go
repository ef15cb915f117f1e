package inflight

import (
	"context"

	"golang.org/x/sync/semaphore"
)

// Budget bounds the bytes that are held at once. It serves those who wait in order.
type Budget struct {
	size  int64
	bytes *semaphore.Weighted
}

// NewBudget returns a budget of size bytes.
func NewBudget(size int64) *Budget {
	return &Budget{size, semaphore.NewWeighted(size)}
}

// Take waits until n bytes are free. More than the whole budget is granted alone.
func (b *Budget) Take(ctx context.Context, n int64) error {
	if b.bytes.Acquire(ctx, min(n, b.size)) != nil {
		return context.Cause(ctx)
	}
	return nil
}

// Give returns what one Take took.
func (b *Budget) Give(n int64) { b.bytes.Release(min(n, b.size)) }
