package contract

import "context"

type batchingKey struct{}

// Batching returns a context in which a backend may hold back a durable Put until its next Flush,
// so that many share one wait for the disk. The object still lasts before it can be seen.
// It travels in the context so that it passes through every wrapper.
func Batching(ctx context.Context) context.Context {
	return context.WithValue(ctx, batchingKey{}, true)
}

// IsBatching reports whether ctx came from Batching.
func IsBatching(ctx context.Context) bool { return ctx.Value(batchingKey{}) != nil }
