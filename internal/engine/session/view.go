package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/layout/packs"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/packfile"
	"github.com/quire-backup/quire/internal/vault/pagestore"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// View is one look at a vault, and is the same for every job:
//
//	the store, at a moment  ->  healed by its parity  ->  parsed  ->  proven  ->  View
//
// So a job that deletes never knows less than one that reads. State and Health do not change once it is made.
type View struct {
	Parts
	Ledger   *ledger.Ledger
	State    *ledger.State
	Health   *ledger.Health
	Pages    *pagestore.Source
	Contents layout.Layout

	// healedPages reads what is damaged in Pages, if the vault has parity.
	healedPages *pagestore.Source
	// healed has the names of the objects that parity had to stand in for.
	healed sync.Map
	// loaded has a ledger.Loaded for each row that LoadAll found sound.
	loaded sync.Map
}

// NewView makes a view without holding the vault against this machine's memory. Jobs get theirs from Vault.View.
// AsStored leaves out the cache and the parity, for the jobs that compare the vault with those.
func NewView(ctx context.Context, p Parts, asStored bool) (_ *View, err error) {
	w := &View{Parts: p, Ledger: p.NewLedger()}
	if asStored {
		w.Cache = p.Cache.Empty()
	} else if p.Store.HasParity() {
		w.Ledger.Healed = p.Store.Healed(w.noteHealed)
	}
	if w.State, err = w.Ledger.Read(ctx); err != nil {
		return nil, err
	}
	if w.Health, err = w.Ledger.Health(ctx, w.State); err == nil && len(w.Health.Unreadable) > 0 {
		err = w.CheckRekeyed(ctx)
	}
	if err != nil {
		return nil, err
	}
	w.Pages, w.Contents = w.readers(p.Store, w.Cache)
	if healed := w.Ledger.Healed; healed != nil { // Parity is read when damage is met, and not before.
		pages, contents := w.readers(healed, p.Cache.Empty())
		w.healedPages, w.Pages.Healed, w.Contents = pages, pages, layout.WithHealing(w.Contents, contents)
	}
	return w, nil
}

func (w *View) readers(b backend.Backend, c *cache.Cache) (*pagestore.Source, layout.Layout) {
	pages := pagestore.NewSource(&packfile.Store{
		Backend: b, Limiter: w.Limiter, Prefix: object.IndexPrefix, Anonymous: w.Ledger.Judge.Signed(),
		Blocks: w.Ledger.Blocks, Tables: w.Ledger.Blocks, Size: w.Tuning.PackSize / 4,
	}, c)
	vault := layout.Vault{
		Backend: b, Limiter: w.Limiter, Ring: w.Keys.Ring, IndexBlocks: w.Ledger.Blocks, Judge: w.Ledger.Judge,
		Cache: c, Pages: pages, Health: w.Health, Tuning: w.Tuning, Adopted: w.Store.Adopt,
		MayArchive: w.Store.MayArchive(), Archives: w.Store.Archives(),
	}
	// An archive charges for each object. Parity could not make up for the loss of a larger one.
	if vault.Archives && !w.Store.HasParity() {
		vault.Tuning.PackSize *= 3
	}
	if w.Keys.File.Layout == keystore.Packs {
		return pages, packs.New(vault)
	}
	return pages, files.New(vault)
}

// Close saves what was learnt in the cache, and releases the view's files.
func (w *View) Close() {
	w.Contents.Close()
	if w.Pages.Close(); w.healedPages != nil {
		w.healedPages.Close()
	}
}

func (w *View) noteHealed(name string) {
	w.healed.Store(name, true)
	WarnOfHealing(w.Report, w.Report, name)
}

// WarnOfHealing tells the caller of to, once, that damage in the vault of which about speaks was healed on the way.
func WarnOfHealing(to, about *report.Reporter, name string) {
	to.WarnOnce("healing", about.With(
		fmt.Errorf("%s is damaged, first in %s; what was needed has been healed from its parity on the way", about.Name(), name), report.RepairHealed))
}

// Healed returns, sorted, the objects that parity has had to stand in for so far.
func (w *View) Healed() (names []string) {
	for name := range w.healed.Range {
		names = append(names, name.(string))
	}
	slices.Sort(names)
	return names
}

// Load reads a revision.
func (w *View) Load(ctx context.Context, row *ledger.Row) (*manifest.Revision, error) {
	return w.Ledger.Load(ctx, w.Cache, row)
}

// LoadAll reads many, and none of one listing twice.
func (w *View) LoadAll(ctx context.Context, rows []*ledger.Row) ([]ledger.Loaded, error) {
	all, unread := make([]ledger.Loaded, len(rows)), []*ledger.Row(nil)
	for i, row := range rows {
		if known, ok := w.loaded.Load(row); ok {
			all[i] = known.(ledger.Loaded)
		} else {
			unread = append(unread, row)
		}
	}
	fresh, err := w.Ledger.LoadAll(ctx, w.Cache, unread)
	for i := range all {
		if all[i].Row != nil {
			continue
		}
		if all[i], fresh = fresh[0], fresh[1:]; all[i].Revision != nil {
			w.loaded.Store(rows[i], all[i])
		}
	}
	return all, err
}

// LoadAside reads a revision that a recovery has set aside. It may be unproven, and is nil if no version opens.
func (w *View) LoadAside(ctx context.Context, name object.RevisionName, aside *ledger.Aside) (found *manifest.Revision, _ error) {
	for _, v := range aside.Versions { // Some may be junk, or have rotted.
		if v.Marker || found != nil && !found.Unproven {
			continue
		}
		l := ledger.Loaded{Row: &ledger.Row{RevisionName: name}}
		sealed, err := w.Ledger.ReadVersion(ctx, v)
		if object.Parse(v.Name).IsSpare {
			sealed = parity.FromSpare(sealed)
		}
		if err == nil {
			l.Revision, err = w.Ledger.OpenRevision(ctx, l.Row, sealed)
		}
		if l.Damage = err; err != nil && !objectio.IsDamage(err) && !errors.Is(err, backend.ErrArchived) {
			return nil, err
		}
		found = cmp.Or(l.Claimed(), found)
	}
	return found, nil
}

// FirstThat returns the first revision that can be read and is believed, or nil, and how many rows come before it.
func (w *View) FirstThat(ctx context.Context, rows []*ledger.Row, believed func(*manifest.Revision) bool) (int, *manifest.Revision, error) {
	for i, row := range rows {
		if rev, err := w.Load(ctx, row); !objectio.IsDamage(err) && (err != nil || believed(rev)) {
			return i, rev, err
		}
	}
	return len(rows), nil, nil
}

// Read writes a file's contents to out.
func (w *View) Read(ctx context.Context, rev *manifest.Revision, e *manifest.Entry, out io.Writer) error {
	reader := w.Contents.NewReader(string(rev.Folder))
	defer reader.Close()
	batch := reader.Fetch(ctx, []*manifest.Entry{e})
	defer batch.Close()
	return batch.Next(out)
}

// Vanished returns the revisions that are gone without a word, but have left a trace:
// as another's parent, or as a hidden version in the bucket.
func (w *View) Vanished(ctx context.Context) ([]*ledger.Row, error) {
	rows, err := w.Ledger.Hidden(ctx, w.State)
	if err != nil {
		return nil, err
	}
	loaded, err := w.LoadAll(ctx, w.State.Current())
	for _, l := range loaded {
		// A write-only key can name anything as a parent. What is no id could be typed back as another revision.
		if l.Revision == nil || !object.IsRevisionID(l.Revision.Parent) {
			continue
		}
		parent := object.RevisionName{Folder: l.Folder, Origin: l.Origin, Sequence: l.Sequence - 1, ID: l.Revision.Parent}
		if w.State.InFolder(l.Folder, parent.ID) == nil && !slices.ContainsFunc(rows, func(r *ledger.Row) bool { return r.Folder == l.Folder && r.ID == parent.ID }) {
			rows = append(rows, &ledger.Row{RevisionName: parent})
		}
	}
	if err != nil || len(rows) == 0 {
		return nil, err
	}
	// A listing can miss both a revision and the record of its forgetting, but not twice.
	now, err := w.Ledger.Read(ctx)
	if err != nil {
		return nil, err
	}
	if !now.HoldsAll(w.State) {
		return nil, report.ErrOvertaken
	}
	return slices.DeleteFunc(rows, func(r *ledger.Row) bool { return now.InFolder(r.Folder, r.ID) != nil }), nil
}

// Offered returns what a remedy has a person type to forget a revision of a listing. In a signed vault that is the whole name,
// because an intruder may have hidden another revision with the same id from that listing, and can put it back.
func (w *View) Offered(s *ledger.State, name object.RevisionName) string {
	if w.Keys.File.Signed() {
		return name.Whole()
	}
	return s.Typed(name)
}

// Condemnations reads those of a listing.
func (w *View) Condemnations(ctx context.Context, s *ledger.State) ([]*ledger.Condemnation, error) {
	all, err := w.Ledger.Condemnations(ctx, s)
	if slices.ContainsFunc(all, func(c *ledger.Condemnation) bool { return c.Damage != nil }) {
		err = w.CheckRekeyed(ctx)
	}
	return all, err
}

// NoteAlarms follows a change of the pins. It lists the log again, so that this machine remembers which wait for an answer.
func (w *View) NoteAlarms(ctx context.Context) (*ledger.State, error) {
	now, err := w.Ledger.Read(ctx)
	if err == nil {
		w.Memory.NoteAlarms(now)
	}
	return now, err
}
