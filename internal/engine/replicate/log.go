package replicate

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// listSource lists the ledger until it shows the same revisions twice. One listing may show
// a revision without its parent, or miss both a revision and the record of its forgetting.
func (c *copying) listSource(ctx context.Context) ([]backend.Object, error) {
	var last map[string]bool
	for range 2 * session.Attempts {
		log, err := objectio.List(ctx, c.source.Store, object.LogPrefix)
		names := map[string]bool{}
		for _, o := range log {
			if object.Parse(o.Name).Revision.Folder != "" {
				names[o.Name] = true
			}
		}
		if err != nil || last != nil && maps.Equal(names, last) {
			return log, err
		}
		last = names
	}
	return nil, report.ErrOvertaken
}

func (c *copying) sendLedger(ctx context.Context, lease *ledger.Lease, before, after []backend.Object) error {
	early, source, target := map[string]bool{}, ledger.Unverified(after), ledger.Unverified(c.log)
	for _, o := range before {
		early[o.Name] = true
	}
	if wasReplaced(ledger.Unverified(before), source, target) {
		return report.ErrOvertaken
	}
	stages := map[object.Stage][]backend.Object{}
	for _, o := range after {
		// A marker of forgetting accounts for the parent of a revision that follows. But the target has its own retention.
		name := object.Parse(o.Name)
		row, stage := target.Row(name.Revision), name.Kind.Rules().Copy
		if row != nil && row.Forgotten && !c.savedByPin(source, name.Revision) || name.Kind == object.Forgetting && c.hasTrace(row, name.Revision) {
			continue
		}
		if stage != object.NotCopied && (early[o.Name] || name.Kind == object.Forgetting) && c.lacks(o) {
			stages[stage] = append(stages[stage], o)
		}
	}
	if len(stages[object.AsRevision]) > 0 || c.result.Revisions > 0 { // An attempt that was overtaken may have sent them.
		if err := c.checkNoPrune(ctx, lease); err != nil {
			return err
		}
	}
	c.warnOfGaps(target, stages[object.AsRevision])
	for _, stage := range slices.Sorted(maps.Keys(stages)) {
		objects, step := stages[stage], len(stages[stage])
		if stage == object.AsRevision { // One at a time and in order, so that none arrives before its parent.
			slices.SortFunc(objects, func(a, b backend.Object) int {
				x, y := object.Parse(a.Name).Revision, object.Parse(b.Name).Revision
				return cmp.Or(cmp.Compare(x.Sequence, y.Sequence), cmp.Compare(x.ID, y.ID))
			})
			step = 1
		}
		for part := range slices.Chunk(objects, step) {
			if err := c.send(ctx, part); err != nil || c.lagging() {
				return err
			}
		}
		if stage == object.AsRevision && lease != nil {
			if intact, err := lease.Intact(ctx); err != nil || !intact {
				return cmp.Or(err, report.ErrOvertaken)
			}
		}
	}
	return nil
}

// wasReplaced reports whether a revision that the target lacks has left the source between two listings, while its folder has gained one.
// That may be its rewrite, and neither would be sent.
func wasReplaced(before, after, target *ledger.State) bool {
	gained := map[string]bool{}
	for _, row := range after.Rows {
		gained[row.Folder] = gained[row.Folder] || row.Stored && !before.Holds(row.RevisionName)
	}
	return slices.ContainsFunc(before.Rows, func(r *ledger.Row) bool {
		now := after.Row(r.RevisionName)
		return gained[r.Folder] && r.Stored && !r.Forgotten && (now == nil || now.Forgotten) && !target.Holds(r.RevisionName)
	})
}

// hasTrace reports whether the target has a revision, or has lost it and may get it back. Row, which may be nil, is the target's.
func (c *copying) hasTrace(row *ledger.Row, name object.RevisionName) bool {
	_, spare := c.has[ledger.KeyOf(object.SpareOf(name.Name()))]
	return spare || row != nil && (row.Stored || row.Confirmed)
}

// savedByPin reports whether the source keeps a revision in spite of its forget marker.
// The target's marker may then be that one, which an interrupted copy has sent ahead.
func (c *copying) savedByPin(source *ledger.State, name object.RevisionName) bool {
	row := source.Row(name)
	return row != nil && row.Stored && row.Forgotten && source.PinOf(name.ID, c.source.Tuning.Now()) != nil
}

// warnOfGaps tells of revisions that the target must once have had, since it has later ones. With no keys,
// a copy cannot leave out what only they need, so stricter keep rules there have it sent again and again.
func (c *copying) warnOfGaps(target *ledger.State, revisions []backend.Object) {
	type place struct {
		folder   string
		sequence uint64
	}
	newest, held, gaps := map[string]uint64{}, map[place]bool{}, 0
	for _, row := range target.Rows {
		if row.Stored {
			newest[row.Folder], held[place{row.Folder, row.Sequence}] = max(newest[row.Folder], row.Sequence), true
		}
	}
	for _, o := range revisions {
		if name := object.Parse(o.Name).Revision; name.Sequence < newest[name.Folder] && !held[place{name.Folder, name.Sequence}] {
			gaps++
		}
	}
	if gaps > 0 {
		c.target.Report.Warn(hint.With(fmt.Errorf("%s gets back %s, which it had forgotten or lost", c.target.Report.Name(), human.Count(gaps, "older revision")),
			"a copy gets all that its source has, so give it keep rules that keep at least as much"))
	}
}

// checkNoPrune refuses to add revisions while a prune that began before this copy may still
// delete what they need. A copy cannot read what it condemned.
func (c *copying) checkNoPrune(ctx context.Context, lease *ledger.Lease) error {
	if lease == nil {
		return nil
	}
	switch unfinished, recent := unfinishedPrune(c.log); {
	case recent:
		return hint.With(fmt.Errorf("a prune of %s is under way, so the new revisions were not sent", c.target.Report.Name()),
			"copy again when it has ended; if it was interrupted, run it again first")
	case unfinished:
		c.target.Report.Warn(hint.With(fmt.Errorf("a prune of %s has not finished, and may delete what the new revisions need", c.target.Report.Name()),
			"if it is still running, copy again when it has ended"))
	}
	if intact, err := lease.Intact(ctx); err != nil || !intact {
		return cmp.Or(err, report.ErrOvertaken)
	}
	return nil
}

// unfinishedPrune reports whether a listing, made just after a lease was taken, shows a prune
// that has condemned objects and has not said that it is done with them, and whether it is recent.
func unfinishedPrune(listing []backend.Object) (found, recent bool) {
	var now time.Time
	names := map[string]bool{}
	for _, o := range listing {
		if names[o.Name] = true; o.Modified.After(now) {
			now = o.Modified
		}
	}
	for _, o := range listing {
		if object.KindOf(o.Name) == object.Condemnation && !names[o.Name+object.WaitSuffix] {
			found, recent = true, recent || now.Sub(o.Modified) <= ledger.LeaseLife
		}
	}
	return found, recent
}
