package ledger

import (
	"context"
	"fmt"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

const revisionCache = "revisions/"

// ErrLost is a revision that was confirmed and is gone, with no record that it was forgotten.
var ErrLost = fmt.Errorf("%w: the revision is missing, and was never forgotten", crypt.ErrDamaged)

// Row is what the names in the ledger say of one revision.
type Row struct {
	object.RevisionName
	// Stored is whether the revision's object is there. That alone keeps it alive: one
	// that a store refuses to delete stays restorable, whatever markers are written.
	Stored bool
	Size   int64
	// Arrived is when the store received it, by the store's clock.
	Arrived time.Time
	// Confirmed is set once its backup has seen that no prune overtook it. The marker
	// also bears witness if the revision disappears.
	Confirmed bool
	// Forgotten is set if someone with the keys meant it to go, and ForgottenAt is when the store last received word of that.
	Forgotten   bool
	ForgottenAt time.Time

	// Confirmations and Forgettings are the names of those markers.
	Confirmations, Forgettings []string
}

// Gone reports whether the revision was forgotten, and is no longer there.
func (r *Row) Gone() bool { return !r.Stored && r.Forgotten }

func (r *Row) add(kind object.Kind, o backend.Object) {
	switch kind {
	case object.Confirmation:
		r.Confirmed, r.Confirmations = true, append(r.Confirmations, o.Name)
	case object.Forgetting:
		if r.Forgotten, r.Forgettings = true, append(r.Forgettings, o.Name); o.Modified.After(r.ForgottenAt) {
			r.ForgottenAt = o.Modified
		}
	default:
		r.Stored, r.Size, r.Arrived = true, o.Size, o.Modified
	}
}

// NameOf returns the name that rev has once it is committed.
func (l *Ledger) NameOf(rev *manifest.Revision) object.RevisionName {
	return object.RevisionName{Folder: l.FolderTag(string(rev.Folder)), Origin: l.OriginTag(string(rev.Origin)), Sequence: rev.Sequence, ID: rev.ID}
}

// Loaded is a row with its revision, or the damage that kept that from being read.
type Loaded struct {
	*Row
	Revision *manifest.Revision
	Damage   error
}

// FirstArrived is Arrived, or for a rewrite that of the revision which it stands for.
func (l Loaded) FirstArrived() time.Time {
	if l.Revision != nil && l.Revision.Rewrite.Of != "" {
		return l.Revision.Rewrite.Arrived
	}
	return l.Arrived
}

// IsDuplicate is true of a rewrite whose original is still there and has not been forgotten. That rewrite is unfinished.
func (l Loaded) IsDuplicate(s *State) bool {
	if l.Revision == nil {
		return false
	}
	name := l.RevisionName
	name.ID = l.Revision.Rewrite.Of
	original := s.Row(name)
	return original != nil && original.Stored && !original.Forgotten
}

// LoadAll reads many revisions at once.
func (l *Ledger) LoadAll(ctx context.Context, c *cache.Cache, rows []*Row) ([]Loaded, error) {
	all := make([]Loaded, len(rows))
	return all, inflight.Each(ctx, l.Limiter, rows, func(ctx context.Context, i int, row *Row) error {
		rev, err := l.Load(ctx, c, row)
		if all[i] = (Loaded{Row: row, Revision: rev}); objectio.IsDamage(err) {
			all[i].Damage = err
			return nil
		}
		return err
	})
}

// TrimCache drops the cached revisions that are no longer in the vault.
func (s *State) TrimCache(c *cache.Cache) {
	stored := map[string]bool{}
	for _, row := range s.Rows {
		stored[revisionCache+row.ID] = stored[revisionCache+row.ID] || row.Stored
	}
	for _, name := range c.List(revisionCache) {
		if !stored[name] {
			c.Remove(name)
		}
	}
}

// Confirm notes that no prune overtook the backup of a revision.
func (l *Ledger) Confirm(ctx context.Context, row *Row) error {
	return l.putMarker(ctx, object.Confirmation, row.Name()+object.ConfirmationSuffix)
}

// MarkForgotten leaves proof that a revision is meant to go. It deletes nothing.
func (l *Ledger) MarkForgotten(ctx context.Context, name object.RevisionName) error {
	return l.putMarker(ctx, object.Forgetting, name.Name()+object.ForgettingSuffix)
}
