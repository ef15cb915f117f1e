package tamper

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// Grace is how long after a recovery the versions from before it are kept, so that it can be undone.
const Grace = 30 * 24 * time.Hour

// undo says whether all from before the last recovery stays, and why.
type undo struct {
	inGrace, revisionSetAside bool
	stranded                  []*ledger.Row
}

func findUndo(ctx context.Context, w *session.View, recovered time.Time) (u undo, err error) {
	if recovered.IsZero() {
		return u, nil
	}
	setAside, err := w.Ledger.SetAside(ctx)
	if u.inGrace, u.revisionSetAside = w.Tuning.Now().Sub(recovered) < Grace, len(setAside) > 0; err == nil && !u.inGrace {
		u.stranded, err = Stranded(ctx, w)
	}
	return u, err
}

// Stranded returns the revisions that a recovery has set aside, and that are pinned, are among soleRewrites, or may be all that is left of a folder's latest state:
// one before them has been forgotten, perhaps in their favour, and none has followed that but older history, or what an intruder can have made.
func Stranded(ctx context.Context, w *session.View) (stranded []*ledger.Row, _ error) {
	setAside, err := w.Ledger.SetAside(ctx)
	if err != nil || len(setAside) == 0 {
		return nil, err
	}
	loaded, err := w.LoadAll(ctx, w.State.Current())
	if err != nil {
		return nil, err
	}
	counted := map[string][]ledger.Loaded{}
	for _, l := range loaded {
		rev := l.Revision
		if rev != nil && l.Confirmed && !l.Forgotten && setAside[l.RevisionName] == nil && !rev.Rewrite.Placeless && !manifest.WasRecovered(rev) &&
			!trust.OnProbation(rev.Author, l.FirstArrived(), w.Tuning.Now()) {
			counted[l.Folder] = append(counted[l.Folder], l)
		}
	}
	revs, authors := map[object.RevisionName]*manifest.Revision{}, map[object.RevisionName][]uint32{}
	for name, aside := range setAside {
		if revs[name], err = w.LoadAside(ctx, name, aside); err != nil {
			return nil, err
		}
		if rev, number := revs[name], (object.RevisionName{Folder: name.Folder, Sequence: name.Sequence}); rev != nil && !rev.Unproven {
			authors[number] = append(authors[number], rev.Author)
		}
	}
	followsALoss := func(name object.RevisionName, arrived time.Time) bool {
		var last uint64
		for _, l := range counted[name.Folder] {
			// Keep rules drop a revision only in favour of its own author's, so another key's from before says nothing.
			later, author := l.FirstArrived().After(arrived), l.Revision.Author
			isOwn := author == trust.Full || revs[name] == nil || author == revs[name].Author
			if later && !l.Revision.Time.Before(arrived) && isSameHost(l.Revision, revs[name]) || !later && isOwn {
				last = l.Sequence
			}
		}
		// A gap in the numbers shows a forgetting too, whose marker a prune has dropped or the recovery has hidden.
		gap := name.Sequence > last+1 && !slices.ContainsFunc(authors[object.RevisionName{Folder: name.Folder, Sequence: last + 1}], func(author uint32) bool {
			return author == trust.Full || revs[name] == nil || author == revs[name].Author // Another key's may be there to fill it.
		})
		isLoss := func(r *ledger.Row) bool { return r.Forgotten && last <= r.Sequence && r.Sequence <= name.Sequence }
		return name.Sequence > last && (gap || slices.ContainsFunc(w.State.AllOf(name.Folder), isLoss))
	}
	sole := soleRewrites(w.State, revs, loaded)
	for name, aside := range setAside {
		if pin := w.State.PinOf(name.ID, w.Tuning.Now()); followsALoss(name, aside.First.Modified) || sole[name] || pin != nil && pin.Why == ledger.ByHand {
			stranded = append(stranded, &ledger.Row{RevisionName: name, Arrived: aside.First.Modified})
		}
	}
	slices.SortFunc(stranded, func(a, b *ledger.Row) int { return cmp.Or(a.Arrived.Compare(b.Arrived), cmp.Compare(a.ID, b.ID)) })
	return stranded, nil
}

// isSameHost is true if b is unknown.
func isSameHost(a, b *manifest.Revision) bool {
	return b == nil || strings.EqualFold(string(a.Host), string(b.Host))
}

// soleRewrites returns those set aside that may be all that is left of an earlier revision: rewrites with no original
// and no current rewrite, and those that are not proven, and so cannot show whether they are one.
func soleRewrites(s *ledger.State, setAside map[object.RevisionName]*manifest.Revision, current []ledger.Loaded) map[object.RevisionName]bool {
	held, lines, sole := map[string]bool{}, map[object.RevisionName]string{}, map[object.RevisionName]bool{}
	for _, l := range current {
		if l.Revision != nil && !l.Forgotten {
			held[l.Folder+l.Revision.Line()] = true
		}
	}
	for name, rev := range setAside {
		switch row := s.Row(name); {
		case rev == nil:
		case rev.Unproven:
			sole[name] = true
		case rev.Rewrite.Of == "":
			held[name.Folder+rev.Line()] = held[name.Folder+rev.Line()] || row == nil || !row.Forgotten
		default:
			lines[name] = name.Folder + rev.Line()
		}
	}
	for name, line := range lines {
		sole[name] = !held[line]
	}
	return sole
}

// Undoable reports whether all from before the last recovery stays.
func (c *Clearance) Undoable() bool { return c != nil && (c.undo.inGrace || len(c.undo.stranded) > 0) }

// KeepsAll reports whether such a recovery has set a revision aside. What that uses is not marked, so no contents and no index may go.
// Their dates say nothing, since a repair or a prune may have stored a piece anew.
func (c *Clearance) KeepsAll() bool { return c.Undoable() && c.undo.revisionSetAside }

// WarnOfUndo says why a prune leaves what it could otherwise free. Spared counts what KeepsAll has kept.
func (c *Clearance) WarnOfUndo(r *report.Reporter, spared int) {
	const mostNamed = 20
	switch {
	case c != nil && len(c.undo.stranded) > 0:
		var ids, names []string // Junk may have the id of a true revision, so the remedy gives whole names.
		named := c.undo.stranded[:min(len(c.undo.stranded), mostNamed)]
		for _, row := range named {
			ids, names = append(ids, row.ID), append(names, row.Whole())
		}
		err := fmt.Errorf("nothing is freed, because the last recovery set aside revisions that are pinned, have been rewritten, or may be the last of their folder: %s", strings.Join(ids, ", "))
		r.WarnOnce("undo", r.With(err, report.RestoreOrForget, history.Stamp(named[len(named)-1].Arrived.Add(time.Millisecond)), strings.Join(names, " ")))
	case spared > 0:
		r.WarnOnce("undo", fmt.Errorf("the prune leaves %s until %s, for the sake of the revisions that the last recovery set aside",
			human.Count(spared, "object"), c.survey.Recovered.Add(Grace).Local().Format(time.DateOnly)))
	}
}
