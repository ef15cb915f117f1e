// Package deletion is the only code that deletes anything which a revision could need. A job makes a Plan, and Apply
// checks it against these rules and carries it out:
//
//  1. Afterwards each kept revision is whole. A copy of a piece justifies deleting another only if it has been read
//     back, has never been replaced, and is at least as trusted. Package packfile's Needed is asked before every batch.
//  2. Only what a full key has authenticated justifies a deletion. That something is absent never does,
//     unless the view shows that nothing is lost or hidden.
//  3. A full key signs no name but one that it has authenticated, that it has made itself, or that a person has typed.
//  4. A revision is known by its whole name.
//
// This file has the checks. Leases, the reserve and a change of keys' own records may go another way; see object.Freely.
package deletion

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// Plan is what to delete. Making one writes nothing.
type Plan struct {
	// Named are revisions that a person has named, or that their own backup takes back. They need not be readable.
	Named []*ledger.Row
	// Expired are revisions that no keep rule keeps.
	Expired []*ledger.Row
	// Replaced are revisions whose places rewrites have taken.
	Replaced []Replacement
	// Checked, if set, is from tamper.ListVersions, before the check of the revisions that take their places.
	Checked ledger.Keys
	// Unused, if set, is the contents and the index that no revision uses.
	Unused *Unused
	// Records are records of damage that a later check has replaced, or unreadable ones of a repair that has been made again.
	Records []string
	// Parity is all parity and every spare, in a vault that has turned parity off. With OnlyOfLog it is only the spares of the log.
	Parity, OnlyOfLog bool
}

// Result is what became of a plan.
type Result struct {
	// Refused has the objects and revisions that stay, and why: ErrPinned, or the store's answer.
	Refused map[string]error
	Freed
	// Partial is set if another round of the prune has work.
	Partial bool
	// UnknownPacks are archived, and still have no copy of their table. Learnt is set if the cache had that of others.
	UnknownPacks []string
	Learnt       bool
}

// ErrPinned is a revision that was pinned after the plan had been made.
var ErrPinned = errors.New("it has been pinned")

// Check fails if the view does not justify the plan. It writes nothing, so a dry run calls it too.
func Check(ctx context.Context, w *session.View, plan Plan) error {
	_, err := check(ctx, w, plan)
	return err
}

// Apply checks the plan and carries it out.
func Apply(ctx context.Context, w *session.View, plan Plan) (Result, error) {
	clearance, err := check(ctx, w, plan)
	if err != nil {
		return Result{}, err
	}
	a := &applying{view: w, clearance: clearance, Result: Result{Refused: map[string]error{}}}
	if err = a.forget(ctx, plan); err == nil {
		_, err = a.remove(ctx, plan.Records)
	}
	if err == nil && plan.Unused != nil {
		err = a.prune(ctx, plan.Unused)
	}
	if err == nil && plan.Parity {
		err = a.clearParity(ctx, plan.OnlyOfLog)
	}
	return a.Result, err
}

// applying is one run of Apply.
type applying struct {
	view *session.View
	// clearance is nil if the store shows no versions, or the plan did not need them.
	clearance *tamper.Clearance
	Result
}

// remove deletes objects with all their versions, for good. It returns those that the store refused, and notes them.
func (a *applying) remove(ctx context.Context, names []string) (refused map[string]error, err error) {
	if len(names) == 0 {
		return nil, nil
	}
	refused, err = objectio.Delete(ctx, a.view.Store.Unrestricted(), names)
	maps.Copy(a.Refused, refused)
	return refused, cmp.Or(err, a.view.Store.Flush(ctx))
}

// removeLeftovers deletes the unfinished uploads and the older versions under prefix that drop chooses.
func (a *applying) removeLeftovers(ctx context.Context, prefix string, drop func(backend.Leftover) bool) error {
	return a.view.Store.Unrestricted().Sweep(ctx, prefix, drop)
}

func check(ctx context.Context, w *session.View, plan Plan) (clearance *tamper.Clearance, err error) {
	if err := w.NeedFull("delete anything"); err != nil {
		return nil, err
	}
	if plan.Parity && w.Store.HasParity() {
		return nil, errors.New("the parity is in use")
	}
	consequence := ""
	for _, name := range plan.Records {
		switch kind := object.KindOf(name); {
		case kind == object.Replacement && w.Health.Unreadable[name] != nil:
			consequence = "the unreadable record of an earlier repair stays, because "
		case kind != object.Damage:
			return nil, fmt.Errorf("%s is in use", name)
		}
	}
	if len(plan.Expired)+len(plan.Replaced) > 0 {
		consequence = "nothing is forgotten, because "
	}
	if plan.Unused != nil {
		consequence = notPruned
	}
	if len(plan.Replaced) > 0 {
		if plan.Checked, err = readRewrites(ctx, w, plan.Replaced); err != nil {
			return nil, err
		}
	}
	// What the plan was made from may lack a pin or a revision that someone has hidden.
	if consequence != "" {
		if clearance, err = tamper.Check(ctx, w, consequence); err != nil {
			return nil, err
		}
	}
	if err := clearance.CheckRead(consequence, plan.Checked); err != nil {
		return nil, err
	}
	if err = cmp.Or(checkExpired(ctx, w, plan.Expired), checkReplaced(ctx, w, plan.Replaced)); err == nil && plan.Unused != nil {
		err = checkAccountedFor(ctx, w, plan.Unused.Marks, nil)
	}
	return clearance, err
}

// checkExpired holds that keep rules take only what is proven, and nothing that is pinned.
func checkExpired(ctx context.Context, w *session.View, rows []*ledger.Row) error {
	loaded, err := w.LoadAll(ctx, rows)
	for i := 0; err == nil && i < len(loaded); i++ {
		if l := loaded[i]; l.Damage != nil || l.Revision.Unproven || w.State.PinOf(l.ID, w.Tuning.Now()) != nil {
			err = fmt.Errorf("keep rules may not remove revision %s", l.ID)
		}
	}
	return err
}

// Replacement is a revision, and the rewrite that has taken its place.
type Replacement struct{ Old, New *ledger.Row }

// ErrNotReplaced is a revision whose rewrite has been forgotten, or lacks its confirmation or its pin.
var ErrNotReplaced = errors.New("its rewrite cannot take its place")

// readRewrites holds that the vault has the whole index of each rewrite. Their contents are those of the revisions that go.
// It returns what is to be the plan's Checked.
func readRewrites(ctx context.Context, w *session.View, replaced []Replacement) (ledger.Keys, error) {
	checked, err := tamper.ListVersions(ctx, w, func(backend.Object, ledger.Key) {})
	if err != nil {
		return nil, err
	}
	var rows []*ledger.Row
	for _, r := range replaced {
		rows = append(rows, r.New)
	}
	damage, err := usage.Unreadable(ctx, w.Parts, rows)
	if err != nil {
		return nil, err
	}
	for _, r := range replaced {
		if why := damage[r.New.RevisionName]; why != nil {
			return nil, hint.Errorf(report.ErrOvertaken, "revision %s may not go, because its rewrite is damaged: %v", r.Old.ID, why)
		}
	}
	return checked, nil
}

// checkReplaced holds that a full key has made each rewrite in the line of the revision that goes.
func checkReplaced(ctx context.Context, w *session.View, replaced []Replacement) error {
	var rows []*ledger.Row
	for _, r := range replaced {
		rows = append(rows, r.Old, r.New)
	}
	loaded, err := w.LoadAll(ctx, rows)
	for i := 0; err == nil && i < len(loaded); i += 2 {
		old, rewrite := loaded[i], loaded[i+1]
		if old.Revision == nil || rewrite.Revision == nil || old.Folder != rewrite.Folder || old.ID == rewrite.ID ||
			rewrite.Revision.Rewrite.Of == "" || rewrite.Revision.Line() != old.Revision.Line() {
			err = fmt.Errorf("revision %s may not go: %w", old.ID, ErrNotReplaced)
		}
	}
	return err
}

const notPruned = "nothing is pruned, because "

// checkAccountedFor fails unless every revision that there ever was is marked whole, was forgotten, or is among accepted.
// Otherwise what seems unused may be all that is left of one.
func checkAccountedFor(ctx context.Context, w *session.View, marks *usage.Marks, accepted []*ledger.Row) error {
	if !w.State.Begun {
		return w.LostLedger()
	}
	for _, name := range w.State.Names(object.Replacement) {
		if why := w.Health.Unreadable[name]; why != nil {
			remedy := report.Repair
			if errors.Is(why, trust.ErrUnproven) {
				remedy = report.VouchOrRepair
			}
			return w.Report.With(fmt.Errorf("%sthe record of a repair is unreadable: %w", notPruned, why), remedy)
		}
	}
	vanished, err := w.Vanished(ctx)
	if err != nil {
		return err
	}
	for _, row := range vanished {
		if !slices.ContainsFunc(accepted, func(r *ledger.Row) bool { return r.RevisionName == row.RevisionName }) {
			return unaccounted(ctx, w, row, ledger.ErrLost)
		}
	}
	return checkMarks(ctx, w, marks)
}

// checkMarks fails if some revision could not be read whole, or only with the help of parity, which a prune would go on to change.
func checkMarks(ctx context.Context, w *session.View, marks *usage.Marks) error {
	if healed := w.Healed(); len(healed) > 0 {
		return w.Report.With(hint.Errorf(report.ErrDamaged, "%s%s is lost or damaged, which the parity can heal", notPruned, healed[0]), report.Repair)
	}
	if marks.Damage != nil {
		return unaccounted(ctx, w, marks.Damage.Row, marks.Damage.Err)
	}
	return nil
}

// unaccounted stops a prune at a revision, unless someone has just forgotten that.
func unaccounted(ctx context.Context, w *session.View, row *ledger.Row, why error) error {
	s, err := w.Ledger.Read(ctx)
	if err = cmp.Or(err, w.CheckRekeyed(ctx)); err != nil {
		return err
	}
	typed, offered := s.Typed(row.RevisionName), w.Offered(s, row.RevisionName)
	switch now := s.Row(row.RevisionName); {
	case now != nil && now.Gone(), now == nil && !errors.Is(why, ledger.ErrLost):
		return report.ErrOvertaken // Another prune may have cleared away even the record of that.
	case errors.Is(why, trust.ErrUnproven):
		return w.Report.With(fmt.Errorf("%srevision %s may stand in for another: %w", notPruned, typed, why), report.VouchOrForget, offered)
	case errors.Is(why, ledger.ErrLost) && s.DoubtsForgetting(row.ID):
		return w.Report.With(fmt.Errorf("%sit is not proven who forgot revision %s: %w", notPruned, typed, why), report.VouchForAll)
	case now != nil && !now.Confirmed:
		return w.Report.With(fmt.Errorf("%srevision %s is incomplete, and its backup has not ended: %w", notPruned, typed, why), report.WaitOrForget, offered)
	}
	return w.Report.With(fmt.Errorf("%swhat revision %s uses is unknown: %w", notPruned, typed, why), report.RepairOrForget, offered)
}
