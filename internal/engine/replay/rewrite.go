package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/deletion"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
)

// RewriteOptions is explained by sync.RewriteOptions.
type RewriteOptions struct {
	Exclude, Folders []string
	DryRun           bool
	Rewritten        func(old, replacement index.Revision)
}

// RewriteResult is explained by sync.RewriteResult.
type RewriteResult struct {
	Paths             []RemovedPath
	Revisions, Locked int
}

// RemovedPath is explained by sync.RemovedPath.
type RemovedPath struct {
	Folder, Path string
	Directory    bool
	Bytes        int64
	Latest       bool
}

const notRewritten = "nothing is rewritten, because "

// Rewrite takes paths out of the history. It commits a new revision beside each that has any, and only then forgets the old ones.
// A run that was stopped leaves both, and the next one carries on from there.
func Rewrite(ctx context.Context, v *session.Vault, opt RewriteOptions) (RewriteResult, error) {
	if err := v.NeedFull("rewrite revisions"); err != nil {
		return RewriteResult{}, err
	}
	needs := session.Needs{Writes: backend.Write | backend.Remove}
	if opt.DryRun {
		needs.Writes = 0
	}
	return session.WithView(ctx, v, needs, func(w *session.View) (RewriteResult, error) {
		p, err := planRewrite(ctx, w, opt)
		if err != nil {
			return RewriteResult{}, err
		}
		r := &rewriting{RewriteOptions: opt, RewriteResult: RewriteResult{Paths: p.paths}, vault: v, view: w, ids: map[string]string{}, problems: p.problems}
		if len(p.steps) > 0 {
			if err := r.checkBucket(ctx); err != nil {
				return RewriteResult{}, err
			}
		}
		for _, s := range p.steps {
			if err := r.replace(ctx, s); err != nil {
				return r.RewriteResult, err
			}
		}
		if err = r.forget(ctx, p.leftovers); err == nil {
			err = p.problems.Result("rewritten")
		}
		return r.RewriteResult, err
	})
}

// rewriting is one attempt of Rewrite.
type rewriting struct {
	RewriteOptions
	RewriteResult
	vault    *session.Vault
	view     *session.View
	problems *report.Tally
	// ids has the new id of each revision that has been replaced, and last is the latest of those.
	ids      map[string]string
	last     object.RevisionName
	replaced []replacement
	// arrivals, on a bucket that keeps versions, has when each revision first came.
	arrivals map[string]time.Time
	setAside map[object.RevisionName]*ledger.Aside
}

func (r *rewriting) checkBucket(ctx context.Context) error {
	clearance, err := tamper.Check(ctx, r.view, notRewritten)
	if err == nil {
		r.arrivals, err = clearance.FirstArrivals(ctx)
	}
	if err == nil {
		r.setAside, err = r.view.Ledger.SetAside(ctx)
	}
	return err
}

type replacement struct{ old, by object.RevisionName }

// replace commits the rewrite of one revision, unless an earlier run has.
func (r *rewriting) replace(ctx context.Context, s step) error {
	rev, made := r.rewriteOf(s), index.Revision{}
	finished := slices.IndexFunc(s.attempts, func(l ledger.Loaded) bool {
		return !s.spoilt && !l.Forgotten && (l.Confirmed || !s.Confirmed) && reflect.DeepEqual(l.Revision.Filters, rev.Filters)
	})
	switch {
	case finished >= 0:
		made = manifest.DescribeRevision(s.attempts[finished].Revision)
	case !r.DryRun:
		past := backup.Past{Revision: rev, Replaces: s.Row, Excludes: s.excludes, Read: func(ctx context.Context, base *manifest.Revision, to *backup.Receiver) error {
			return s.read(ctx, r.view, base, to)
		}}
		if rev.Parent != "" && !s.spoilt { // The damage may lie in a page that it would share.
			past.Follows = []string{rev.Parent, r.last.ID}
		}
		result, err := backup.Replay(ctx, r.vault, past)
		if _, ofTree := errors.AsType[backup.TreeError](err); ofTree || errors.Is(err, ledger.ErrNoRoom) {
			return r.problems.Add(nameOf(s.Loaded), err)
		} else if err != nil {
			return err
		}
		made = result.Revision
	}
	if r.Revisions++; r.Rewritten != nil {
		r.Rewritten(manifest.DescribeRevision(s.Revision), made)
	}
	r.last = s.RevisionName
	r.last.ID = made.ID
	for _, l := range append(s.attempts, s.Loaded) {
		if r.ids[l.ID] = made.ID; l.ID != made.ID {
			r.replaced = append(r.replaced, replacement{l.RevisionName, r.last})
		}
	}
	return nil
}

func nameOf(l ledger.Loaded) string { return "revision " + l.ID }

// rewriteOf returns what the new revision says of itself.
func (r *rewriting) rewriteOf(s step) manifest.Revision {
	rev := *s.Revision
	rev.Parent = cmp.Or(r.ids[rev.Parent], rev.Parent)
	rev.Rewrite = manifest.Rewrite{
		Of: s.ID, First: rev.Line(), Author: rev.Author, Arrived: cmp.Or(rev.Rewrite.Arrived, r.arrivals[s.Name()], s.Arrived),
		Placeless: rev.Rewrite.Placeless || s.Forgotten || r.setAside[s.RevisionName] != nil,
	}
	// So a restore that deletes spares these paths, as it does all that the backup had left out.
	rev.Filters.Exclude = slices.Clone(rev.Filters.Exclude)
	for _, text := range s.patterns {
		rev.Filters.Exclude = append(rev.Filters.Exclude, manifest.Raw(text))
	}
	return rev
}

// read gives the revision's entries, but for the excluded ones, as changes to base, which may be nil.
func (s step) read(ctx context.Context, w *session.View, base *manifest.Revision, to *backup.Receiver) error {
	err := to.KeepBelow("")
	for p, errDiff := range manifest.DiffStored(ctx, w.Pages, cmp.Or(base, new(manifest.Revision)).Entries, s.Revision.Entries) {
		switch err = cmp.Or(err, errDiff); {
		case err != nil:
			return err
		case p.New != nil && !s.excludes(p.New):
			err = to.AddStored(p.New)
		case p.Old != nil:
			err = to.Remove(p.Old.Path)
		}
	}
	for e, errSkipped := range s.Revision.Skipped.Cursor(w.Pages).All(ctx) {
		if err = cmp.Or(err, errSkipped); err != nil {
			return err
		}
		if !s.excludes(e) {
			err = to.AddSkipped(e)
		}
	}
	return err
}

// forget hands each pin on, and then lets the old revisions go.
func (r *rewriting) forget(ctx context.Context, leftovers []replacement) error {
	for i, left := range leftovers {
		leftovers[i].by.ID = cmp.Or(r.ids[left.by.ID], left.by.ID)
	}
	all := append(leftovers, r.replaced...)
	if r.DryRun || len(all) == 0 {
		return nil
	}
	w, err := r.vault.View(ctx, session.Needs{Writes: backend.Write | backend.Remove})
	if err != nil {
		return err
	}
	defer w.Close()
	var plan deletion.Plan
	for _, one := range all {
		old, by := w.State.Row(one.old), w.State.Row(one.by)
		if old == nil || !old.Stored {
			continue
		}
		if by == nil || !by.Stored || by.Forgotten {
			return report.ErrOvertaken
		}
		// A pin that the rewrite has already may have come from the vault that this is a copy of, and end there.
		if pin := w.State.PinOf(old.ID, w.Tuning.Now()); pin != nil {
			if err := w.Ledger.Pin(ctx, by.ID, pin.Why, pin.Until); err != nil {
				return err
			}
		}
		plan.Replaced = append(plan.Replaced, deletion.Replacement{Old: old, New: by})
	}
	done, err := deletion.Apply(ctx, w, plan)
	if err != nil {
		return err
	}
	for _, why := range done.Refused {
		switch {
		case errors.Is(why, backend.ErrLocked):
			r.Locked++
		case errors.Is(why, deletion.ErrNotReplaced):
			return report.ErrOvertaken
		default:
			return hint.With(fmt.Errorf("the store would not delete %s: %w", human.Count(len(done.Refused), "old revision"), why), "run the same command again, with credentials that may delete")
		}
	}
	_, err = w.NoteAlarms(ctx)
	return err
}
