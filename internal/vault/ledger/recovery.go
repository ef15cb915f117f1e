package ledger

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// A recovery to an earlier time ends with two objects. The first is dated by the store. The second is
// a marker that names that very version, so it cannot be moved to another time or bucket.

func recoveryStem(dated bucket.Version) string {
	return fmt.Sprintf("%s-%x-", dated.Name, KeyOf(dated.ID))
}

// MarkRecovered notes that the owner takes the bucket as it is now: what is hidden is meant to be.
// Accept is given that moment, by the store's clock, and can refuse it.
func (l *Ledger) MarkRecovered(ctx context.Context, b bucket.Versioned, accept func(time.Time) error) error {
	name := object.RecoveryPrefix + NewID()
	if err := l.put(ctx, name, nil); err != nil {
		return err
	}
	found, err := bucket.Named(name, b.Versions(ctx, name))
	if err != nil {
		return err
	}
	if len(found) == 0 {
		return errors.New("the store does not list an object that was just written")
	}
	dated := found[len(found)-1]
	// S3 dates by the second, so what is stored just after the check could otherwise bear this date too.
	if err := l.awaitClock(ctx, dated.Modified); err != nil {
		return err
	}
	if err := accept(dated.Modified); err != nil {
		return err
	}
	return l.putMarker(ctx, object.Recovery, recoveryStem(dated))
}

// LastRecovery returns the store's time of the last MarkRecovered up to until, or zero. Hiding the marker
// changes nothing. A nil Ledger has no keys, and takes every marker at its word.
func (l *Ledger) LastRecovery(ctx context.Context, b bucket.Versioned, until time.Time) (last time.Time, err error) {
	dates, judge := map[string]time.Time{}, sync.OnceValues(func() (*Ledger, error) { return l.withEveryRoll(ctx, b) })
	for v, err := range b.Versions(ctx, object.RecoveryPrefix) {
		if err != nil {
			return last, err
		}
		dates[recoveryStem(v)] = v.Modified
		// A name is listed before those that it starts.
		at := dates[trust.Stem(v.Name)]
		counts := object.KindOf(v.Name) == object.Recovery && at.After(last) && !at.After(until)
		if counts && l != nil {
			other, err := judge()
			if err == nil {
				counts, err = other.Judge.MarkerCounts(ctx, object.Parse(v.Name))
			}
			if err == nil && !counts { // A roll's first version may have rotted, and been put right since.
				counts, err = l.Judge.MarkerCounts(ctx, object.Parse(v.Name))
			}
			if err != nil {
				return last, err
			}
		}
		if counts {
			last = at
		}
	}
	return last, nil
}

// withEveryRoll returns l with each roll as it was first written, whatever has been done to it since.
func (l *Ledger) withEveryRoll(ctx context.Context, b bucket.Versioned) (*Ledger, error) {
	first := firstVersions{l.Backend, b, map[string]bucket.Version{}}
	other := New(first, l.Limiter, l.file, l.Ring)
	for v, err := range b.Versions(ctx, object.RollPrefix) {
		if err != nil {
			return nil, err
		}
		if !v.Marker {
			first.byName[v.Name] = v
			other.rolls.note(v.Name)
		}
	}
	return other, nil
}

type firstVersions struct {
	backend.Backend
	versions bucket.Versioned
	byName   map[string]bucket.Version
}

func (f firstVersions) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	body, err := f.versions.GetVersion(ctx, f.byName[name], offset, length)
	if errors.Is(err, backend.ErrDenied) { // Credentials that may list versions need not be able to read one.
		return f.Backend.Get(ctx, name, offset, length)
	}
	return body, err
}

// ReadVersion returns the bytes of one version of a record, on a store that has versions.
func (l *Ledger) ReadVersion(ctx context.Context, v bucket.Version) ([]byte, error) {
	b, _ := backend.As[bucket.Versioned](l.Backend)
	return objectio.All(ctx, firstVersions{l.Backend, b, map[string]bucket.Version{v.Name: v}}, v.Name, 2*framing.MaxSize)
}

// Hidden returns the revisions of which s has no trace, but of which the store keeps a hidden version.
// Forget deletes every version, so someone else has hidden them, unless a recovery has.
func (l *Ledger) Hidden(ctx context.Context, s *State) (hidden []*Row, err error) {
	names := map[string]object.RevisionName{}
	err = l.Backend.Sweep(ctx, object.RevisionPrefix, func(left backend.Leftover) bool {
		if name := object.Parse(left.Name); !left.Unfinished && name.Kind == object.Revision && s.Row(name.Revision) == nil {
			names[left.Name] = name.Revision
		}
		return false
	})
	if errors.Is(err, backend.ErrDenied) || errors.Is(err, errors.ErrUnsupported) {
		return nil, nil
	}
	if err != nil || len(names) == 0 {
		return nil, err
	}
	setAside, err := l.SetAside(ctx)
	for _, name := range slices.Sorted(maps.Keys(names)) {
		if was := setAside[names[name]]; was == nil || was.PutBack {
			hidden = append(hidden, &Row{RevisionName: names[name]})
		}
	}
	return hidden, err
}

// Aside is what the bucket's versions say of a revision that a recovery has set aside.
type Aside struct {
	// First is its record as the store first received it.
	First bucket.Version
	// PutBack is set if someone has written to its name since the recovery.
	PutBack bool
	// Versions are those of its record and of that one's spare, with the markers that hide them.
	Versions []bucket.Version
}

// SetAside returns the revisions that the last recovery left hidden. It knows of none on a store that shows no versions.
func (l *Ledger) SetAside(ctx context.Context) (map[object.RevisionName]*Aside, error) {
	names := map[object.RevisionName]*Aside{}
	b, versioned := backend.As[bucket.Versioned](l.Backend)
	if !versioned {
		return names, nil
	}
	recovered, err := l.LastRecovery(ctx, b, EndOfTime)
	if errors.Is(err, backend.ErrDenied) || errors.Is(err, errors.ErrUnsupported) {
		return names, nil
	}
	if err != nil || recovered.IsZero() {
		return names, err
	}
	// If a record has been lost, its spare stands for it. That of a forgotten revision is only waiting for a prune.
	accounted := map[object.RevisionName]bool{}
	for _, prefix := range []string{object.RevisionPrefix, object.SpareOf(object.RevisionPrefix)} {
		for h, err := range bucket.Histories(b.Versions(ctx, prefix)) {
			if err != nil {
				return nil, err
			}
			name := object.Parse(h[0].Name)
			if name.Kind != object.Revision {
				if name.Kind == object.Forgetting && !accounted[name.Revision] {
					if accounted[name.Revision], err = l.Judge.MarkerCounts(ctx, name); err != nil {
						return nil, err
					}
				}
				continue
			}
			then := slices.IndexFunc(h, func(v bucket.Version) bool { return !v.Modified.After(recovered) })
			if then >= 0 && h[then].Marker && !accounted[name.Revision] {
				names[name.Revision] = &Aside{First: h[len(h)-1], PutBack: then > 0}
			}
			if accounted[name.Revision] = true; names[name.Revision] != nil {
				names[name.Revision].Versions = append(names[name.Revision].Versions, h...)
			}
		}
	}
	return names, nil
}

// EndOfTime is later than every version.
var EndOfTime = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)
