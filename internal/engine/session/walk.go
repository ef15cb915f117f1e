package sync

import (
	"context"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

// walk visits all that revisions have stored, for the jobs that judge a whole vault.
type walk struct {
	source manifest.Source
	// times is how often a page of one folder is entered; 0 is no limit.
	times int
	// page is told of each page that is in use: those that were read, and lists of pieces.
	page func(ref manifest.Ref, isList bool) error
	file func(rev *manifest.Revision, e *manifest.Entry) error
	// lost is told of each damaged page. If it is nil, damage ends the walk.
	lost func(rev *manifest.Revision, lost *manifest.LostError) error
	// sound has leaves that are not entered again.
	sound map[folderPage]bool

	entered map[folderPage]int
}

// folderPage is a page in one folder: the same entry names another object in another.
type folderPage struct {
	folder manifest.Raw
	id     manifest.ID
}

func (w *walk) revision(ctx context.Context, rev *manifest.Revision) error {
	if err := w.tree(ctx, rev, rev.Entries); err != nil {
		return err
	}
	return w.tree(ctx, rev, rev.Skipped)
}

func (w *walk) tree(ctx context.Context, rev *manifest.Revision, tree manifest.Tree) (failure error) {
	if w.entered == nil {
		w.entered = map[folderPage]int{}
	}
	c := tree.Cursor(w.source)
	c.Skip = func(ref manifest.Ref, height int) bool {
		page := folderPage{rev.Folder, ref.ID}
		return w.times > 0 && w.entered[page] >= w.times || height == 0 && w.sound[page]
	}
	c.Loaded = func(ref manifest.Ref) {
		if w.entered[folderPage{rev.Folder, ref.ID}]++; w.page != nil && failure == nil {
			failure = w.page(ref, false)
		}
	}
	for e, err := range c.All(ctx) {
		if lost := manifest.AsLost(err); lost != nil && w.lost != nil {
			err = w.lost(rev, lost)
		} else if err == nil && e.Kind == manifest.File {
			err = w.visit(rev, e)
		}
		if err != nil {
			return err
		}
		if failure != nil {
			break
		}
	}
	return failure
}

func (w *walk) visit(rev *manifest.Revision, e *manifest.Entry) error {
	for i := 0; w.page != nil && i < len(e.Content.Lists); i++ {
		if err := w.page(e.Content.Lists[i], true); err != nil {
			return err
		}
	}
	if w.file == nil {
		return nil
	}
	return w.file(rev, e)
}
