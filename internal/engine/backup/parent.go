package sync

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/shell"
	capture "github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// findParent picks the folder's newest revision that can be read.
func (b *backup) findParent(ctx context.Context) error {
	if !b.state.Begun {
		b.opt.warn(b.lostLedger())
	}
	if b.asked.At != "" {
		return b.findEarlier(ctx)
	}
	b.parent = new(manifest.Revision)
	cache := b.cache
	if len(b.state.Damage) > 0 {
		cache = b.cacheIn("") // The damage may be to a revision of which the cache has a sound copy.
	}
	for _, row := range slices.Backward(b.rows()) {
		rev, err := b.ledger.Load(ctx, cache, row)
		if objectio.IsDamage(err) {
			b.opt.warnf("revision %s of %s cannot be built on: %w", row.ID, b.folder, err)
			b.superseded = true
			continue
		}
		if err != nil {
			return err
		}
		b.parent, b.doubtful = rev, !row.Confirmed
		return b.checkOrigin()
	}
	return nil
}

func (b *backup) findEarlier(ctx context.Context) (err error) {
	if !b.asked.DryRun {
		return hint.Errorf(ErrInvalid, "only a dry run can be held against an earlier revision")
	}
	if b.parent, err = b.revisionAt(ctx, b.folder, b.asked.At, b.rows()); err != nil {
		return err
	}
	return b.checkOrigin()
}

func (b *backup) checkOrigin() error {
	p := b.parent
	sameHost := string(p.Host) == thisHost()
	if b.asked.As != "" || wasRecovered(p) || sameHost && (string(p.Origin) == b.origin || sameFile(string(p.Origin), b.origin)) {
		return nil
	}
	return hint.With(fmt.Errorf("the folder %s comes from %s:%s, not from %s:%s", b.folder,
		p.Host, cmp.Or(p.Origin, "a stream"), thisHost(), cmp.Or(b.origin, "a stream")),
		"give this one another name with --as NAME, or carry on the same folder with --as %s", shell.Quote(b.folder))
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(filepath.FromSlash(a))
	infoB, errB := os.Stat(filepath.FromSlash(b))
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// inherit tells job what it may take over from the parent, from other folders and from
// an interrupted run.
func (b *backup) inherit(ctx context.Context, job *capture.Job) error {
	// Whatever is judged by a listing needs the lease first, or a prune could come between.
	audit := sync.OnceValues(func() (layout.Auditor, error) {
		condemned, err := b.hold.take(ctx)
		if err != nil {
			return nil, err
		}
		return b.contents.NewAuditor(ctx, condemned, true)
	})
	job.Resumes = b.judge(audit)
	if job.Keeps = b.listsAreSound; b.doubtful || len(b.state.Damage) > 0 {
		job.Keeps = job.Resumes
	}
	if b.doubtful || b.origin == "" { // A stream cannot be read again if its parent turns out to be gone.
		if err := b.hold.need(ctx); err != nil {
			return err
		}
	}
	job.Superseded = func(ctx context.Context, old *manifest.Entry) error {
		for _, list := range old.Content.Lists {
			b.offer(ctx, list)
		}
		return nil
	}
	if !job.Deduplicates && b.origin != "" {
		job.Moves = b.newMoves(ctx, audit)
	}
	job.Parent.Loaded = func(ref manifest.Ref) { b.offer(ctx, ref) }
	skipped := b.parent.Skipped.Cursor(b.pages)
	skipped.Loaded = job.Parent.Loaded
	for _, err := range skipped.All(ctx) {
		if err != nil && manifest.AsLost(err) == nil {
			return err
		}
	}
	return nil
}

func (b *backup) judge(audit func() (layout.Auditor, error)) capture.Judge {
	return func(ctx context.Context, e *manifest.Entry) (bool, error) {
		holds, err := audit()
		if err != nil {
			return false, err
		}
		for _, list := range e.Content.Lists {
			if sound, err := b.pageIsSound(ctx, list, b.hold.condemned); !sound {
				return false, err
			}
		}
		return holds(ctx, b.folder, e)
	}
}

// pageIsSound looks at the vault, since a page that was read may have come from the cache.
func (b *backup) pageIsSound(ctx context.Context, ref manifest.Ref, condemned ledger.Keys) (bool, error) {
	_, found, err := b.pages.Locate(ctx, ref, func(p manifest.Place) bool {
		return b.health.Spoils(p) || len(condemned) > 0 && condemned.Has(b.pages.Name(p.Pack))
	})
	return found, err
}

func (b *backup) listsAreSound(ctx context.Context, e *manifest.Entry) (bool, error) {
	for _, list := range e.Content.Lists {
		if sound, err := b.pageIsSound(ctx, list, nil); !sound {
			return false, err
		}
	}
	return true, nil
}

// offer lets the new revision share a page of the parent. A prune keeps a copy of every
// page of a confirmed revision, so only a doubtful one's must lie outside what is condemned.
func (b *backup) offer(ctx context.Context, ref manifest.Ref) {
	var condemned ledger.Keys
	if b.doubtful {
		condemned = b.hold.condemned
	}
	if sound, err := b.pageIsSound(ctx, ref, condemned); err != nil {
		b.fail(err)
	} else if sound {
		b.sink.Offer(ref)
	}
}

func (b *backup) newMoves(ctx context.Context, audit func() (layout.Auditor, error)) *capture.Moves {
	if !b.doubtful && len(b.state.Damage) == 0 {
		audit = sync.OnceValues(func() (layout.Auditor, error) { return b.contents.NewAuditor(ctx, b.hold.condemned, false) })
	}
	return &capture.Moves{
		Formers: b.formers, TempDir: b.cache.TempDir(),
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
func (b *backup) formers(ctx context.Context) (formers []capture.Former, err error) {
	if err := b.hold.need(ctx); err != nil {
		return nil, err
	}
	if b.parent.ID != "" {
		formers = append(formers, b.former(ctx, b.parent, b.origin))
	}
	var rows []*ledger.Row
	for _, folder := range b.hold.state.Folders() {
		if folder[0].Folder != b.ledger.FolderTag(b.folder) {
			rows = append(rows, folder[max(len(folder)-2, 0):]...)
		}
	}
	loaded, err := b.loadAll(ctx, slices.DeleteFunc(rows, func(r *ledger.Row) bool { return !r.Confirmed }))
	for i, l := range loaded {
		if l.Revision == nil || string(l.Revision.Host) != thisHost() || l.Revision.Origin == "" {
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

func (b *backup) former(ctx context.Context, rev *manifest.Revision, origin string) capture.Former {
	return capture.Former{
		Folder: string(rev.Folder), Origin: filepath.FromSlash(origin), Count: rev.Totals.Files,
		Entries: func(yield func(*manifest.Entry, error) bool) { rev.Entries.Cursor(b.pages).All(ctx)(yield) },
	}
}

func (b *backup) removedSince(ctx context.Context, f capture.Former, older, newer *manifest.Revision) capture.Former {
	f.Count, f.Entries = newer.Totals.Removed, func(yield func(*manifest.Entry, error) bool) {
		if newer.Totals.Removed == 0 {
			return
		}
		for p, err := range manifest.Diff(ctx, b.pages, older.Entries, newer.Entries) {
			if (err != nil || p.New == nil) && !yield(p.Old, err) {
				return
			}
		}
	}
	return f
}
