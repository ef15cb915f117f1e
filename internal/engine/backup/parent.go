package backup

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"
	"sync"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// findParent picks the folder's newest revision that can be read and built on.
func (b *attempt) findParent(ctx context.Context) error {
	if !b.State.Begun {
		b.Opt.Warning(b.LostLedger())
	}
	if b.asked.At != "" {
		return b.findEarlier(ctx)
	}
	b.parent = new(manifest.Revision)
	cache := b.Cache
	if len(b.State.Damage) > 0 {
		cache = b.CacheIn("") // The damage may be to a revision of which the cache has a sound copy.
	}
	for _, row := range slices.Backward(b.rows()) {
		rev, err := b.Ledger.Load(ctx, cache, row)
		if objectio.IsDamage(err) {
			b.Opt.Warnf("revision %s of %s cannot be built on: %w", row.ID, b.folder, err)
			b.superseded = true
			continue
		}
		if err != nil {
			return err
		}
		if !rev.Unproven {
			b.holder = cmp.Or(b.holder, rev)
		}
		if !b.trusts(rev) {
			b.superseded = true
			continue
		}
		b.parent, b.doubtful = rev, !row.Confirmed
		return nil
	}
	return nil
}

// trusts reports whether contents may be carried over from rev unread. Another write-only key could have
// given false ones a file's size and date, also in the label from which a revision was recovered.
func (b *attempt) trusts(rev *manifest.Revision) bool {
	judge := b.Ledger.Judge
	return !rev.Unproven && judge.Trusts(rev.Author) && (!judge.Signed() || !manifest.WasRecovered(rev))
}

func (b *attempt) findEarlier(ctx context.Context) (err error) {
	if !b.asked.DryRun {
		return hint.Errorf(session.ErrInvalid, "only a dry run can be held against an earlier revision")
	}
	b.parent, err = b.RevisionAt(ctx, b.folder, b.asked.At, b.rows())
	return err
}

// inherit tells line what it may take over from the parent, from other folders and from
// an interrupted run.
func (b *attempt) inherit(ctx context.Context, line *pipeline) error {
	// Whatever is judged by a listing needs the lease first, or a prune could come between.
	audit := sync.OnceValues(func() (layout.Auditor, error) {
		condemned, err := b.hold.Take(ctx)
		if err != nil {
			return nil, err
		}
		return b.Contents.NewAuditor(ctx, condemned, true)
	})
	line.Resumes = b.judge(audit)
	if line.Keeps = b.listsAreSound; b.doubtful || len(b.State.Damage) > 0 {
		line.Keeps = line.Resumes
	}
	if b.doubtful || b.origin == "" { // A stream cannot be read again if its parent turns out to be gone.
		if err := b.hold.Need(ctx); err != nil {
			return err
		}
	}
	line.Superseded = func(ctx context.Context, old *manifest.Entry) error {
		for _, list := range old.Content.Lists {
			b.offer(ctx, list)
		}
		return nil
	}
	if !line.Deduplicates && b.origin != "" {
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

// offering returns a cursor that offers each page that it loads.
func (b *attempt) offering(ctx context.Context, t manifest.Tree) *manifest.Cursor {
	c := t.Cursor(b.Pages)
	c.Loaded = func(ref manifest.Ref) { b.offer(ctx, ref) }
	return c
}

func (b *attempt) judge(audit func() (layout.Auditor, error)) judge {
	return func(ctx context.Context, e *manifest.Entry) (bool, error) {
		holds, err := audit()
		if err != nil {
			return false, err
		}
		for _, list := range e.Content.Lists {
			if sound, err := b.pageIsSound(ctx, list, b.hold.Condemned); !sound {
				return false, err
			}
		}
		return holds(ctx, b.folder, e)
	}
}

// pageIsSound looks at the vault, since a page that was read may have come from the cache.
func (b *attempt) pageIsSound(ctx context.Context, ref manifest.Ref, condemned ledger.Keys) (bool, error) {
	_, found, err := b.Pages.Locate(ctx, ref, func(p manifest.Place) bool {
		return b.Health.Spoils(p) || len(condemned) > 0 && condemned.Has(b.Pages.Name(p.Pack))
	})
	return found, err
}

func (b *attempt) listsAreSound(ctx context.Context, e *manifest.Entry) (bool, error) {
	for _, list := range e.Content.Lists {
		if sound, err := b.pageIsSound(ctx, list, nil); !sound {
			return false, err
		}
	}
	return true, nil
}

// offer lets the new revision share a page of the parent. A prune keeps a copy of every
// page of a confirmed revision, so only a doubtful one's must lie outside what is condemned.
func (b *attempt) offer(ctx context.Context, ref manifest.Ref) {
	var condemned ledger.Keys
	if b.doubtful {
		condemned = b.hold.Condemned
	}
	if sound, err := b.pageIsSound(ctx, ref, condemned); err != nil {
		b.fail(err)
	} else if sound {
		b.sink.Offer(ref)
	}
}

func (b *attempt) newMoves(ctx context.Context, audit func() (layout.Auditor, error)) *moves {
	if !b.doubtful && len(b.State.Damage) == 0 {
		audit = sync.OnceValues(func() (layout.Auditor, error) { return b.Contents.NewAuditor(ctx, b.hold.Condemned, false) })
	}
	return &moves{
		Formers: func() ([]formerPlace, error) { return b.formers(ctx) }, TempDir: b.Cache.TempDir(),
		Adopts: func(ctx context.Context, folder string, e *manifest.Entry) (bool, error) {
			holds, err := audit()
			if err != nil {
				return false, err
			}
			return holds(ctx, folder, e)
		},
	}
}

// formers returns where a file may have moved from: the parent, and this machine's other folders.
func (b *attempt) formers(ctx context.Context) (formers []formerPlace, err error) {
	if err := b.hold.Need(ctx); err != nil {
		return nil, err
	}
	if b.parent.ID != "" {
		formers = append(formers, b.former(ctx, b.parent, b.path))
	}
	if p := b.partial; p != nil { // Where a file has gone from has changed too.
		formers[0].Entries = func(yield func(*manifest.Entry, error) bool) {
			for c := p.Of(b.parent.Entries.Cursor(b.Pages)); ; c.Advance() {
				if e, err := c.Peek(ctx); e == nil && err == nil || !yield(e, err) || err != nil {
					return
				}
			}
		}
	}
	var rows []*ledger.Row
	for _, folder := range b.hold.State.Folders() {
		if folder[0].Folder != b.Ledger.FolderTag(b.folder) {
			rows = append(rows, folder[max(len(folder)-2, 0):]...)
		}
	}
	loaded, err := b.LoadAll(ctx, slices.DeleteFunc(rows, func(r *ledger.Row) bool { return !r.Confirmed }))
	for i, l := range loaded {
		if l.Revision == nil || !b.trusts(l.Revision) || !b.IsOwn(l.Revision, b.host()) || l.Revision.Origin == "" {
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
		Entries: func(yield func(*manifest.Entry, error) bool) { rev.Entries.Cursor(b.Pages).All(ctx)(yield) },
	}
}

func (b *attempt) removedSince(ctx context.Context, f formerPlace, older, newer *manifest.Revision) formerPlace {
	f.Count, f.Entries = newer.Totals.Removed, func(yield func(*manifest.Entry, error) bool) {
		if newer.Totals.Removed == 0 {
			return
		}
		for p, err := range manifest.Diff(ctx, b.Pages, older.Entries, newer.Entries) {
			if (err != nil || p.New == nil) && !yield(p.Old, err) {
				return
			}
		}
	}
	return f
}
