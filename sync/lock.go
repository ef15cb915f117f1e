package sync

import (
	"context"
	"time"

	"github.com/quire-backup/quire/internal/engine/retain"
)

// LockOptions says how to keep Object Lock up.
type LockOptions struct {
	// For is how long from now a lock is made to last. One that has half of that left is not touched.
	For time.Duration
	// Compliance asks for the mode that nobody can undo, although it is not the bucket's default.
	Compliance bool
	DryRun     bool
}

// LockResult is what Lock did, or in a dry run would do.
type LockResult struct {
	// Objects are needed, and Extended of them got a new lock, with one request each.
	Objects, Extended int64
	// Compliance is false for governance mode.
	Compliance bool
	// Until is a time up to which all of them are locked now, or zero if one is not.
	Until time.Time
}

// Lock extends Object Lock, on S3 or B2, for all that a kept revision needs. It opens no file's contents.
// If someone has hidden or replaced an object, it locks the earlier version, and returns ErrDamaged beside the result.
func (v *Vault) Lock(ctx context.Context, opt LockOptions) (LockResult, error) {
	r, err := retain.Run(ctx, v.inner, retain.Options(opt))
	return LockResult(r), err
}

// LockedUntil returns when the first lock ends of those on what each folder's newest revision needs. That is zero if something
// has none. Known is false if the storage has no Object Lock, the credentials may not see it, or there is no sound revision.
func (v *Vault) LockedUntil(ctx context.Context) (until time.Time, known bool, err error) {
	return retain.Protection(ctx, v.inner)
}
