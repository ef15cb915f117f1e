package throttle

import (
	"context"

	"github.com/quire-backup/quire/backend"
)

// Pace returns ctx with b's limits, for a call to an optional interface of a backend that paces itself.
func Pace(ctx context.Context, b backend.Backend) context.Context {
	if l, ok := backend.As[*limited](b); ok {
		return l.handDown(ctx)
	}
	return ctx
}
