package replicate

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// listGroups returns the source's headers. A header is written after its group's members and
// rows, and deleted before them, so later listings have all that belongs to one that can still be read.
func (c *copying) listGroups(ctx context.Context) ([]backend.Object, error) {
	if !c.hasParity {
		return nil, nil
	}
	all, err := objectio.List(ctx, c.plainSource, object.ParityPrefix)
	return slices.DeleteFunc(all, func(o backend.Object) bool { return object.HeaderOf(o.Name) != o.Name }), err
}

// sendParity follows what it covers, so that the target never has a group or a spare whose objects seem lost.
func (c *copying) sendParity(ctx context.Context, headers []backend.Object) error {
	rows, err := objectio.List(ctx, c.plainSource, object.ParityPrefix)
	if err != nil {
		return err
	}
	known := map[string]bool{}
	for _, o := range headers {
		known[o.Name] = true
	}
	listed := slices.Collect(maps.Keys(known))
	rows = slices.DeleteFunc(rows, func(o backend.Object) bool { return known[o.Name] || !known[object.HeaderOf(o.Name)] })
	if err := c.send(ctx, slices.DeleteFunc(rows, func(o backend.Object) bool { return !c.lacks(o) })); err != nil || c.lagging() {
		return err
	}
	// A copy deletes nothing, so a header whose rows could not follow would be damage there for good.
	for _, name := range c.unsent {
		delete(known, object.HeaderOf(name))
	}
	if err := c.send(ctx, slices.DeleteFunc(headers, func(o backend.Object) bool { return !known[o.Name] || !c.lacks(o) })); err != nil || c.lagging() {
		return err
	}
	if err := c.checkNotRegrouped(ctx, listed); err != nil {
		return err
	}
	spares, err := objectio.List(ctx, c.plainSource, object.SparePrefix)
	if err != nil {
		return err
	}
	return c.send(ctx, slices.DeleteFunc(spares, func(o backend.Object) bool {
		_, there := c.has[ledger.KeyOf(object.Original(o.Name))]
		return !there || !c.lacks(o)
	}))
}

// reportLost tells the objects that are lost from those that a prune has deleted, whose groups went first.
func (c *copying) reportLost(ctx context.Context) error {
	if len(c.absent) == 0 {
		return nil
	}
	census, err := (&parity.Keeper{Store: c.plainSource}).Census(ctx)
	for _, name := range slices.Compact(slices.Sorted(slices.Values(c.absent))) {
		if _, lost := census.Missing[name]; lost {
			_ = c.problems.Add(name, parity.ErrBeyond) // Damage never stops a job.
		}
	}
	return err
}

// checkParitySpent refuses to send a key file that turns the target's parity off, while that can put something back.
func (c *copying) checkParitySpent(ctx context.Context, ours, theirs *crypt.KeyFile) error {
	if parity.Percent(ours.Requires) > 0 || parity.Percent(theirs.Requires) == 0 {
		return nil
	}
	keeper := &parity.Keeper{Store: c.target.Store}
	census, err := keeper.Census(ctx)
	if err != nil || census.ObjectsHealable == 0 {
		return err
	}
	lost, err := keeper.Lost(ctx)
	for _, name := range lost {
		census.Missing[name] = true
	}
	maps.DeleteFunc(census.Missing, func(_ string, healable bool) bool { return !healable })
	for o, failure := range c.source.Store.List(ctx, "") { // What the source has is about to be sent.
		err = cmp.Or(err, failure)
		delete(census.Missing, o.Name)
	}
	if err != nil || len(census.Missing) == 0 {
		return err
	}
	return c.target.Report.With(hint.Errorf(report.ErrDamaged, "nothing is copied, because that would turn off the parity of %s, which is needed to put back %s",
		c.target.Report.Name(), human.Count(len(census.Missing), "object")), report.RepairThenPrune)
}

// checkNotRegrouped fails if a prune has replaced a group since the headers were listed. Neither the old nor the new may have been sent.
func (c *copying) checkNotRegrouped(ctx context.Context, listed []string) error {
	now, err := c.listGroups(ctx)
	there := map[string]bool{}
	for _, o := range now {
		there[o.Name] = true
	}
	if err == nil && slices.ContainsFunc(listed, func(name string) bool { return !there[name] }) {
		return report.ErrOvertaken
	}
	return err
}
