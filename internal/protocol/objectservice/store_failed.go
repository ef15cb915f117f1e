package objectservice

import (
	"context"
	"errors"
	"io/fs"

	"github.com/quire-backup/quire/backend"
)

// StoreFailed reports whether store has lost its directory or failed to flush. Both are for good,
// so the server must open it anew. The new epoch makes clients check what they had written.
func StoreFailed(ctx context.Context, store backend.Backend) bool {
	ctx = context.WithoutCancel(ctx) // A client that leaves says nothing about the store.
	if store.Flush(ctx) != nil {
		return true
	}
	// A store checks its directory before it calls an object missing.
	body, err := store.Get(ctx, "no-such-object", 0, 0)
	if err == nil {
		_ = body.Close()
	}
	return err != nil && !errors.Is(err, fs.ErrNotExist)
}
