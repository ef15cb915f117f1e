package ledger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// A revision's markers are its name, one of these, and a MAC.
const (
	confirmedSuffix = ".ok-"
	forgottenSuffix = ".gone-"

	revisionCache = "revisions/"
)

var revisionName = regexp.MustCompile(`^` + regexp.QuoteMeta(Prefix+revisionKind) +
	`([0-9a-f]{24})-([0-9a-f]{24})-([0-9]{10}|[1-9][0-9]{10,17})-([0-9a-f]{16})(\.(?:ok|gone)-[0-9a-f]{24})?$`)

// ErrLost is a revision that was confirmed and is gone, with no record that it was forgotten.
var ErrLost = fmt.Errorf("%w: the revision is missing, and was never forgotten", crypt.ErrDamaged)

// Row is what the names in the ledger say of one revision.
type Row struct {
	// Folder and Origin are tags.
	Folder, Origin string
	Sequence       uint64
	ID             string

	// Stored is whether the revision's object is there. That alone keeps it alive: one
	// that a store refuses to delete stays restorable, whatever markers are written.
	Stored bool
	Size   int64
	// Arrived is when the store received it, by the store's clock.
	Arrived time.Time
	// Confirmed is set once its backup has seen that no prune overtook it. The marker
	// also bears witness if the revision disappears.
	Confirmed bool
	// Forgotten is set if someone with the keys meant it to go.
	Forgotten bool

	receipts, tombstones []string
}

// Name is the revision's object name.
func (r *Row) Name() string {
	return fmt.Sprintf("%s%s%s-%s-%010d-%s", Prefix, revisionKind, r.Folder, r.Origin, r.Sequence, r.ID)
}

func sortRows(rows map[string]*Row) []*Row {
	return slices.SortedFunc(maps.Values(rows), func(a, b *Row) int {
		return cmp.Or(cmp.Compare(a.Folder, b.Folder), cmp.Compare(a.Sequence, b.Sequence), cmp.Compare(a.ID, b.ID))
	})
}

func addRevision(rows map[string]*Row, object backend.Object) {
	parts := revisionName.FindStringSubmatch(object.Name)
	if parts == nil {
		return
	}
	name := strings.TrimSuffix(object.Name, parts[5])
	row := rows[name]
	if row == nil {
		sequence, _ := strconv.ParseUint(parts[3], 10, 64) // The pattern admits nothing else.
		row = &Row{Folder: parts[1], Origin: parts[2], Sequence: sequence, ID: parts[4]}
		rows[name] = row
	}
	switch {
	case parts[5] == "":
		row.Stored, row.Size, row.Arrived = true, object.Size, object.Modified
	case strings.HasPrefix(parts[5], confirmedSuffix):
		row.Confirmed, row.receipts = true, append(row.receipts, object.Name)
	default:
		row.Forgotten, row.tombstones = true, append(row.tombstones, object.Name)
	}
}

// RowOf returns the row that rev has once it is committed.
func (l *Ledger) RowOf(rev *manifest.Revision) *Row {
	return &Row{
		Folder: l.FolderTag(string(rev.Folder)), Origin: l.OriginTag(string(rev.Origin)),
		Sequence: rev.Sequence, ID: rev.ID, Stored: true,
	}
}

// Loaded is a row with its revision, or the damage that kept that from being read.
type Loaded struct {
	*Row
	Revision *manifest.Revision
	Damage   error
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
		stored[revisionCache+row.ID] = row.Stored
	}
	for _, name := range c.List(revisionCache) {
		if !stored[name] {
			c.Remove(name)
		}
	}
}

// Confirm notes that no prune overtook the backup of a revision.
func (l *Ledger) Confirm(ctx context.Context, row *Row) error {
	return l.put(ctx, l.marker(row.Name()+confirmedSuffix), nil)
}

// Forget leaves proof that the revisions were meant to go, and then deletes them.
// It returns those that the store would not delete, which stay restorable.
func (l *Ledger) Forget(ctx context.Context, rows []*Row) (refused map[string]error, err error) {
	err = inflight.Each(ctx, l.Limiter, rows, func(ctx context.Context, _ int, row *Row) error {
		if row.Forgotten {
			return nil
		}
		return l.putOwnerMarker(ctx, row.Name()+forgottenSuffix)
	})
	if err != nil {
		return nil, err
	}
	var names, receipts []string
	for _, row := range rows {
		names = append(names, row.Name())
	}
	failed, err := Delete(ctx, l.Backend, names)
	if err != nil {
		return nil, err
	}
	refused = map[string]error{}
	for _, row := range rows {
		if why := failed[row.Name()]; why != nil {
			refused[row.ID] = why
		} else {
			receipts = append(receipts, row.receipts...)
		}
	}
	// A revision must not come back after a power cut once a prune has seen it gone.
	if err := l.Backend.Flush(ctx); err != nil {
		return nil, err
	}
	_, err = Delete(ctx, l.Backend, receipts)
	return refused, err
}

// Delete removes objects, and returns those that the store refused apart from
// a failure to reach it.
func Delete(ctx context.Context, b backend.Backend, names []string) (refused map[string]error, err error) {
	if len(names) == 0 {
		return nil, nil
	}
	err = b.Delete(ctx, names...)
	if partial, ok := errors.AsType[*backend.DeleteError](err); ok {
		return partial.Failed, nil
	}
	if errors.Is(err, backend.ErrDenied) || errors.Is(err, backend.ErrLocked) {
		refused = map[string]error{}
		for _, name := range names {
			refused[name] = err
		}
		return refused, nil
	}
	return nil, err
}

// Compact deletes the markers of forgotten revisions that no longer prove anything:
// all but those of the given parents and of what is newer than a folder's last revision.
// No lease and no condemnation may exist, since their owners count on the markers.
func (l *Ledger) Compact(ctx context.Context, s *State, parents map[string]bool) error {
	if err := l.dropPins(ctx, s); err != nil {
		return err
	}
	newest := map[string]uint64{}
	for _, row := range s.Current() {
		newest[row.Folder] = row.Sequence
	}
	var receipts []string
	var spent []*Row
	for _, row := range s.Rows {
		if !row.Stored && row.Forgotten {
			receipts = append(receipts, row.receipts...)
			if !parents[row.ID] && row.Sequence < newest[row.Folder] {
				spent = append(spent, row)
			}
		}
	}
	// A receipt left alone would look like a lost revision, so it goes first.
	refused, err := Delete(ctx, l.Backend, receipts)
	if err != nil || len(spent) == 0 || len(refused) > 0 {
		return err
	}
	if err := l.Backend.Flush(ctx); err != nil {
		return err
	}
	var tombstones []string
	for _, row := range spent {
		tombstones = append(tombstones, row.tombstones...)
	}
	_, err = Delete(ctx, l.Backend, tombstones)
	return err
}
