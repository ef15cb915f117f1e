package backup

import (
	"context"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/commit"
	"github.com/quire-backup/quire/internal/engine/locate"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// findParent picks the folder's newest revision that can be read and built on.
func (b *attempt) findParent(ctx context.Context) error {
	if !b.view.State.Begun {
		b.view.Report.Warn(b.view.LostLedger())
	}
	if b.asked.At != "" {
		return b.findEarlier(ctx)
	}
	rows, err := b.rowsUntil(ctx, b.asked.Time)
	if err != nil {
		return err
	}
	return b.buildOnLast(ctx, rows)
}

// rowsUntil returns the folder's revisions that come before one which is dated t, or all if t is zero. It notes those that come after.
func (b *attempt) rowsUntil(ctx context.Context, t time.Time) ([]*ledger.Row, error) {
	rows := b.rows()
	if t.IsZero() {
		return rows, nil
	}
	n, err := commit.CountUntil(ctx, b.view, rows, t)
	if err != nil || n == len(rows) {
		return rows, err
	}
	next, err := b.view.Load(ctx, rows[n])
	if err == nil && rows[n].Confirmed && b.view.Ledger.Judge.MayBuildOn(next) {
		b.later, b.laterRow = next, rows[n]
	} else if err != nil && !objectio.IsDamage(err) {
		return nil, err
	}
	return rows[:n], nil
}

func (b *attempt) buildOnLast(ctx context.Context, rows []*ledger.Row) error {
	b.parent = new(manifest.Revision)
	cache := b.view.Cache
	if len(b.view.State.Names(object.Damage)) > 0 {
		cache = cache.Empty() // The damage may be to a revision of which the cache has a sound copy.
	}
	for _, row := range slices.Backward(rows) {
		rev, err := b.view.Ledger.Load(ctx, cache, row)
		if objectio.IsDamage(err) {
			b.view.Report.Warnf("revision %s of %s cannot be built on: %w", row.ID, b.folder, err)
			b.superseded = true
			continue
		}
		if err != nil {
			return err
		}
		if !b.view.Ledger.Judge.MayBuildOn(rev) {
			b.superseded = true
			continue
		}
		b.parent, b.parentRow, b.doubtful = rev, row, !row.Confirmed
		b.superseded = b.superseded || row.Forgotten
		return nil
	}
	return nil
}

func (b *attempt) findEarlier(ctx context.Context) (err error) {
	if !b.asked.DryRun {
		return hint.Errorf(report.ErrInvalid, "only a dry run can be held against an earlier revision")
	}
	b.parent, err = locate.RevisionAt(ctx, b.view, b.folder, b.asked.At, b.rows())
	return err
}

// inherit tells line what it may take over from the parent, from other folders and from
// an interrupted run.
func (b *attempt) inherit(ctx context.Context, line *pipeline) error {
	// Whatever is judged by a listing needs the lease first, or a prune could come between.
	audit := sync.OnceValues(func() (layout.Auditor, error) {
		condemned, err := b.lease.Take(ctx)
		if err != nil {
			return nil, err
		}
		return b.view.Contents.NewAuditor(ctx, condemned, true)
	})
	line.Stored = inheritance{b, audit}
	if b.doubtful || b.origin == "" { // A stream cannot be read again if its parent turns out to be gone.
		if err := b.lease.Need(ctx); err != nil {
			return err
		}
	}
	if !line.Deduplicates && (b.origin != "" || b.replayed) {
		line.Moves = b.newMoves(ctx, audit)
	}
	if b.partial != nil {
		return nil
	}
	line.Parent = b.offering(ctx, b.parent.Entries)
	for _, err := range b.offering(ctx, b.parent.Skipped).All(ctx) {
		if err != nil && manifest.AsLost(err) == nil {
			return err
		}
	}
	return nil
}

// mustAudit reports whether the parent's word for its contents is not enough.
func (b *attempt) mustAudit() bool { return b.doubtful || len(b.view.State.Names(object.Damage)) > 0 }

// inheritance is the vault as a pipeline sees it.
type inheritance struct {
	*attempt
	audit func() (layout.Auditor, error)
}

func (in inheritance) Keeps(ctx context.Context, e *manifest.Entry) (bool, error) {
	if in.mustAudit() {
		return in.isWhole(ctx, e)
	}
	return in.listsAreSound(ctx, e, nil)
}

// Resumes stores e's lists of pieces anew. No revision has kept their pack from a prune, and it may have no spare.
func (in inheritance) Resumes(ctx context.Context, e *manifest.Entry) (bool, error) {
	if whole, err := in.isWhole(ctx, e); !whole {
		return false, err
	}
	for i, list := range e.Content.Lists {
		page, err := in.view.Pages.Load(ctx, list, nil)
		if objectio.IsDamage(err) {
			return false, nil
		}
		if err == nil {
			e.Content.Lists[i], err = in.sink.Store(ctx, page)
		}
		if err != nil {
			return false, err
		}
	}
	return true, nil
}

func (in inheritance) isWhole(ctx context.Context, e *manifest.Entry) (bool, error) {
	holds, err := in.audit()
	if err != nil {
		return false, err
	}
	if sound, err := in.listsAreSound(ctx, e, in.lease.Avoid); !sound {
		return false, err
	}
	return holds(ctx, in.folder, e)
}

func (in inheritance) Superseded(ctx context.Context, old *manifest.Entry) {
	for _, list := range old.Content.Lists {
		in.offer(ctx, list)
	}
}

func (in inheritance) Flush(ctx context.Context) error { return in.view.Store.Flush(ctx) }

func (b *attempt) listsAreSound(ctx context.Context, e *manifest.Entry, condemned ledger.Keys) (bool, error) {
	for _, list := range e.Content.Lists {
		if sound, err := b.pageIsSound(ctx, list, condemned); !sound {
			return false, err
		}
	}
	return true, nil
}

// offering returns a cursor that offers each page that it loads.
func (b *attempt) offering(ctx context.Context, t manifest.Tree) *manifest.Cursor {
	c := t.Cursor(b.view.Pages)
	c.Loaded = func(ref manifest.Ref) { b.offer(ctx, ref) }
	return c
}

// pageIsSound looks at the vault, since a page that was read may have come from the cache.
func (b *attempt) pageIsSound(ctx context.Context, ref manifest.Ref, condemned ledger.Keys) (bool, error) {
	_, found, err := b.view.Pages.Locate(ctx, ref, func(p manifest.Place) bool {
		return b.view.Health.Spoils(p) || len(condemned) > 0 && condemned.Has(b.view.Pages.Name(p.Pack))
	})
	return found, err
}

// offer lets the new revision share a page of the parent. A prune keeps a copy of every
// page of a confirmed revision, so only a doubtful one's must lie outside what is condemned.
func (b *attempt) offer(ctx context.Context, ref manifest.Ref) {
	var condemned ledger.Keys
	if b.doubtful {
		condemned = b.lease.Avoid
	}
	if sound, err := b.pageIsSound(ctx, ref, condemned); err != nil {
		b.fail(err)
	} else if sound {
		b.sink.Offer(ref)
	}
}

func (b *attempt) newMoves(ctx context.Context, audit func() (layout.Auditor, error)) *moves {
	if !b.mustAudit() {
		audit = sync.OnceValues(func() (layout.Auditor, error) { return b.view.Contents.NewAuditor(ctx, b.lease.Condemned, false) })
	}
	var others []*moves
	if !b.replayed {
		others = b.series.otherFolders(b)
	}
	return &moves{
		Others: others, Formers: func() ([]formerPlace, error) { return b.formers(ctx) }, TempDir: b.view.Cache.TempDir(),
		Adopts: func(ctx context.Context, folder string, e *manifest.Entry) (bool, error) {
			holds, err := audit()
			if err != nil {
				return false, err
			}
			return holds(ctx, folder, e)
		},
	}
}

// formers returns where a file may have moved from: the parent, and the revision after this one.
func (b *attempt) formers(ctx context.Context) (formers []formerPlace, err error) {
	if err := b.lease.Need(ctx); err != nil {
		return nil, err
	}
	if b.parent.ID != "" {
		formers = append(formers, b.former(ctx, b.parent, b.path))
	}
	if p := b.partial; p != nil { // Where a file has gone from has changed too.
		formers[0].Entries = func(yield func(*manifest.Entry, error) bool) {
			for c := p.Of(b.parent.Entries.Cursor(b.view.Pages)); ; c.Advance() {
				if e, err := c.Peek(ctx); e == nil && err == nil || !yield(e, err) || err != nil {
					return
				}
			}
		}
	}
	if b.later != nil && b.lease.State.Holds(b.laterRow.RevisionName) {
		formers = append(formers, b.former(ctx, b.later, ""))
	}
	return formers, nil
}

// formersIn returns those of this machine's folders whose tags are wanted. The lease has been taken.
func (b *attempt) formersIn(ctx context.Context, wanted func(tag string) bool) (formers []formerPlace, _ error) {
	var rows []*ledger.Row
	for _, folder := range b.lease.State.Folders() {
		if wanted(folder[0].Folder) {
			rows = append(rows, folder[max(len(folder)-2, 0):]...)
		}
	}
	loaded, err := b.view.LoadAll(ctx, slices.DeleteFunc(rows, func(r *ledger.Row) bool { return !r.Confirmed }))
	for i, l := range loaded {
		if l.Revision == nil || !b.view.Ledger.Judge.MayBuildOn(l.Revision) || !b.view.Memory.IsOwn(b.view.Ledger, l.Revision, b.host()) || l.Revision.Origin == "" {
			continue
		}
		former := b.former(ctx, l.Revision, string(l.Revision.Origin))
		if i+1 < len(loaded) && loaded[i+1].Revision != nil && loaded[i+1].Folder == l.Folder {
			// Its folder may have been backed up first, and have lost the file already.
			former = b.removedSince(ctx, former, l.Revision, loaded[i+1].Revision)
		}
		formers = append(formers, former)
	}
	return formers, err
}

func (b *attempt) former(ctx context.Context, rev *manifest.Revision, origin string) formerPlace {
	return formerPlace{
		Folder: string(rev.Folder), Origin: filepath.FromSlash(origin), Count: rev.Totals.Files,
		Entries: func(yield func(*manifest.Entry, error) bool) { rev.Entries.Cursor(b.view.Pages).All(ctx)(yield) },
	}
}

func (b *attempt) removedSince(ctx context.Context, f formerPlace, older, newer *manifest.Revision) formerPlace {
	f.Count, f.Entries = newer.Totals.Removed, func(yield func(*manifest.Entry, error) bool) {
		if newer.Totals.Removed == 0 {
			return
		}
		for p, err := range manifest.Diff(ctx, b.view.Pages, older.Entries, newer.Entries) {
			if (err != nil || p.New == nil) && !yield(p.Old, err) {
				return
			}
		}
	}
	return f
}
