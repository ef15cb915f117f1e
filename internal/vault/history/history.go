// Package history reads a vault from the versions that its bucket keeps: as it was at an earlier time,
// and for signs that someone has hidden or replaced its objects. It needs no key.
package history

import (
	"context"
	"errors"
	"io"
	"iter"
	"slices"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/throttle"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// ErrNoVersions is a store that cannot go back in time.
var ErrNoVersions = hint.Errorf(errors.ErrUnsupported, "only a bucket of S3 or B2 that keeps versions can go back in time")

// Bucket is a backend that keeps versions.
type Bucket struct {
	backend.Backend
	bucket.Versioned
}

// Of returns b's versions, or ErrNoVersions.
func Of(b backend.Backend) (*Bucket, error) {
	versioned, ok := backend.As[bucket.Versioned](b)
	if !ok {
		return nil, ErrNoVersions
	}
	return &Bucket{b, versioned}, nil
}

// Read is Get for one version, within the backend's limits.
func (b *Bucket) Read(ctx context.Context, v bucket.Version, offset, length int64) (io.ReadCloser, error) {
	return b.GetVersion(throttle.Pace(ctx, b.Backend), v, offset, length)
}

// Histories yields that of each name under prefix which is a vault's.
func (b *Bucket) Histories(ctx context.Context, prefix string) iter.Seq2[History, error] {
	return func(yield func(History, error) bool) {
		for h, err := range bucket.Histories(b.Versions(ctx, prefix)) {
			if err == nil && !object.IsOurs(h[0].Name) {
				continue
			}
			if !yield(h, err) {
				return
			}
		}
	}
}

// History is the versions and markers of one name, newest first.
type History []bucket.Version

// Until is h as it was at t.
func (h History) Until(t time.Time) History {
	for len(h) > 0 && h[0].Modified.After(t) {
		h = h[1:]
	}
	return h
}

// Current is the version that Get finds, or nil.
func (h History) Current() *bucket.Version {
	if len(h) == 0 || h[0].Marker {
		return nil
	}
	return &h[0]
}

// First is the oldest version that is no marker, or nil.
func (h History) First() *bucket.Version {
	for i := range slices.Backward(h) {
		if !h[i].Marker {
			return &h[i]
		}
	}
	return nil
}

// Rightful is the version that a name should have, or nil. Quire writes each name but the key file's once, so
// that is the first, unless a recovery has settled it otherwise.
func (h History) Rightful(recovered time.Time) *bucket.Version {
	settled := h.Until(recovered)
	if v := settled.Current(); v != nil {
		return v
	}
	return h[:len(h)-len(settled)].First()
}

// Same reports whether the listing alone shows two versions to have the same contents.
func Same(a, b *bucket.Version) bool {
	return a != nil && b != nil && a.Size == b.Size && (a.ID == b.ID || a.Size == 0 || a.Digest != "" && a.Digest == b.Digest)
}

// Lasting is false of what comes and goes in the usual run of things, and holds nothing that a revision needs.
func Lasting(name string) bool { return object.Parse(name).Kind.Rules().Lasting }

// Unchanged reports whether a name has held nothing but its rightful version since the last recovery.
// The copy of a table must also be from before the first version of its pack.
func (b *Bucket) Unchanged(ctx context.Context, name string, recovered time.Time) (bool, error) {
	versions, err := bucket.Named(name, b.Versions(ctx, name))
	if err != nil {
		return false, err
	}
	h := History(versions)
	rightful, since := h.Rightful(recovered), h[:len(h)-len(h.Until(recovered))]
	for i := range since {
		if since[i].Marker || !Same(&since[i], rightful) {
			return false, nil
		}
	}
	// If a recovery has hidden the name, the next one may bring back its first version.
	if h.Until(recovered).Current() == nil && !Same(rightful, h.First()) {
		return false, nil
	}
	if rightful == nil || object.KindOf(name) != object.Table {
		return rightful != nil, nil
	}
	pack, err := bucket.Named(object.PackOf(name), b.Versions(ctx, object.PackOf(name)))
	first := History(pack).First()
	return first != nil && trust.TableCopyInTime(rightful.Modified, first.Modified), err
}

// Stamp writes t in a form that can be typed back.
func Stamp(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z") }

// Before is the last moment before t that Stamp can name.
func Before(t time.Time) time.Time { return t.Truncate(time.Millisecond).Add(-time.Nanosecond) }
