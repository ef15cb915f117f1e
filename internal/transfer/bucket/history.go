package bucket

import (
	"context"
	"io"
	"iter"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// Versioned is a backend that shows what its names held before, and can bring that back.
// No call removes a version, each retries by itself, and each may be repeated.
type Versioned interface {
	// Versions yields all under prefix, in order of names and each name's newest first.
	// A bucket that keeps none is errors.ErrUnsupported.
	Versions(ctx context.Context, prefix string) iter.Seq2[Version, error]
	// GetVersion is Get for one version.
	GetVersion(ctx context.Context, v Version, offset, length int64) (io.ReadCloser, error)
	// Revive has the store copy v on top of its name. One that cannot is errors.ErrUnsupported.
	Revive(ctx context.Context, v Version) error
	// Hide puts a marker on top of a name.
	Hide(ctx context.Context, name string) error
}

// Lock is Object Lock's retention of one version. The zero Lock is none.
type Lock struct {
	Until time.Time
	// Compliance is the mode that nobody can lift. The other is governance.
	Compliance bool
}

// Locker is a backend with Object Lock.
type Locker interface {
	Versioned
	// LocksForCompliance reports whether that is the mode of the bucket's default retention.
	// A bucket without Object Lock is errors.ErrUnsupported.
	LocksForCompliance(ctx context.Context) (bool, error)
	// LockOf asks for the lock of a version whose listing did not give it.
	LockOf(ctx context.Context, v Version) (Lock, error)
	// SetLock never bypasses a lock, so it cannot shorten one.
	SetLock(ctx context.Context, v Version, lock Lock) error
}

// Histories yields the versions of one name at a time, newest first.
func Histories(listing iter.Seq2[Version, error]) iter.Seq2[[]Version, error] {
	return func(yield func([]Version, error) bool) {
		var history []Version
		for v, err := range listing {
			if err != nil {
				yield(nil, err)
				return
			}
			if len(history) > 0 && history[0].Name != v.Name {
				if !yield(history, nil) {
					return
				}
				history = nil
			}
			history = append(history, v)
		}
		if len(history) > 0 {
			yield(history, nil)
		}
	}
}

// CopyParts fills an upload from another version, and commits it. Copy has the store take
// a range for part n, and returns its receipt. Try retries a step.
func CopyParts(ctx context.Context, u backend.Upload, parts *contract.Parts, try func(context.Context, func() error) error,
	copyPart func(ctx context.Context, n int, from Range) (string, error)) error {
	var ranges []Range
	for at := int64(0); at < parts.Size(); at += parts.PartSize() {
		ranges = append(ranges, Range{at, min(parts.PartSize(), parts.Size()-at)})
	}
	err := Each(ctx, ranges, func(ctx context.Context, r Range) error {
		n := int(r.Offset / parts.PartSize())
		return try(ctx, func() error {
			receipt, err := copyPart(ctx, n, r)
			if err == nil {
				parts.Record(n, receipt)
			}
			return err
		})
	})
	if err == nil {
		err = try(ctx, func() error { return u.Commit(ctx) })
	}
	if err != nil {
		_ = u.Abort(ctx) // A prune clears what stays.
	}
	return err
}
