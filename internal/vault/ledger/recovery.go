package ledger

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/bucket"
)

// RecoveredPrefix starts the names of the two objects that end a recovery to an earlier time. The first is dated by
// the store. The second is a marker that names that very version, so it cannot be moved to another time or bucket.
const RecoveredPrefix = Prefix + recoveredKind

const recoveredKind = "recovered-"

func recoveryStem(dated bucket.Version) string {
	return fmt.Sprintf("%s-%x-", dated.Name, KeyOf(dated.ID))
}

// MarkRecovered notes that the owner takes the bucket as it is now: what is hidden is meant to be.
func (l *Ledger) MarkRecovered(ctx context.Context, b bucket.Versioned) error {
	name := RecoveredPrefix + NewID()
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
	return l.putOwnerMarker(ctx, recoveryStem(found[len(found)-1]))
}

// LastRecovery returns the store's time of the last MarkRecovered up to until, or zero. Hiding the marker
// changes nothing. A nil Ledger has no keys, and takes every marker at its word.
func (l *Ledger) LastRecovery(ctx context.Context, b bucket.Versioned, until time.Time) (last time.Time, err error) {
	dates, judge := map[string]time.Time{}, sync.OnceValues(func() (*Ledger, error) { return l.withEveryRoll(ctx, b) })
	for v, err := range b.Versions(ctx, RecoveredPrefix) {
		if err != nil {
			return last, err
		}
		dates[recoveryStem(v)] = v.Modified
		// A name is listed before those that it starts.
		at := dates[v.Name[:max(len(v.Name)-tagDigits, 0)]]
		counts := at.After(last) && !at.After(until)
		if counts && l != nil {
			other, err := judge()
			if err == nil {
				counts, err = other.counts(ctx, v.Name)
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
	other, first := *l, firstVersions{l.Backend, b, map[string]bucket.Version{}}
	other.Backend, other.Spare, other.rolls = first, nil, new(rolls)
	for v, err := range b.Versions(ctx, Prefix+rollKind) {
		if err != nil {
			return nil, err
		}
		if !v.Marker {
			first.byName[v.Name] = v
			other.rolls.note(v.Name)
		}
	}
	return &other, nil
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

// SetAside leaves the marker of a forgotten revision for one that a recovery has hidden, and deletes nothing.
func (l *Ledger) SetAside(ctx context.Context, row *Row) error {
	return l.putOwnerMarker(ctx, row.Name()+forgottenSuffix)
}

// withoutSetAside takes out of rows, which are by name, the hidden revisions that a recovery has accounted for.
func (l *Ledger) withoutSetAside(ctx context.Context, rows map[string]*Row) error {
	b, ok := backend.As[bucket.Versioned](l.Backend)
	if !ok || len(rows) == 0 {
		return nil
	}
	recovered, err := l.LastRecovery(ctx, b, EndOfTime)
	if err != nil || recovered.IsZero() {
		return err
	}
	for v, err := range b.Versions(ctx, Prefix+revisionKind) {
		if err != nil {
			return err
		}
		if v.Latest && v.Marker && !v.Modified.After(recovered) {
			delete(rows, v.Name)
		}
	}
	return nil
}

// EndOfTime is later than every version.
var EndOfTime = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

// PinnedBy returns the id of the revision that a marker pins or unpins, or "".
func PinnedBy(name string) string {
	if parts := pinName.FindStringSubmatch(name); parts != nil {
		return parts[2]
	}
	return ""
}

// GoesWithKeys reports whether name is an object of the log that a change of keys leaves, and that the changed keys need.
func GoesWithKeys(name string) bool {
	return strings.HasPrefix(name, Prefix+rollKind) || strings.HasPrefix(name, SignedPrefix)
}

// IsLease reports whether name is part of a lease, or a reading of the clock: something whose meaning is its date.
func IsLease(name string) bool {
	return strings.HasPrefix(name, Prefix+leaseKind) || strings.HasPrefix(name, Prefix+clockKind)
}
