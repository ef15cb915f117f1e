package replicate

import (
	"context"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// listGroups returns the source's headers. A header is written after its group's members and
// rows, and deleted before them, so later listings have all that belongs to one that can still be read.
func (c *copying) listGroups(ctx context.Context) ([]backend.Object, error) {
	if !c.hasParity {
		return nil, nil
	}
	all, err := list(ctx, c.plainSource, parity.Prefix)
	return slices.DeleteFunc(all, func(o backend.Object) bool { return parity.HeaderOf(o.Name) != o.Name }), err
}

// sendParity follows what it covers, so that the target never has a group or a spare whose objects seem lost.
func (c *copying) sendParity(ctx context.Context, headers []backend.Object) error {
	rows, err := list(ctx, c.plainSource, parity.Prefix)
	if err != nil {
		return err
	}
	known := map[string]bool{}
	for _, o := range headers {
		known[o.Name] = true
	}
	rows = slices.DeleteFunc(rows, func(o backend.Object) bool { return known[o.Name] || !known[parity.HeaderOf(o.Name)] })
	for _, objects := range [][]backend.Object{rows, headers} {
		if err := c.send(ctx, slices.DeleteFunc(objects, func(o backend.Object) bool { return !c.lacks(o) })); err != nil || c.lagging() {
			return err
		}
	}
	spares, err := list(ctx, c.plainSource, parity.SparePrefix)
	if err != nil {
		return err
	}
	return c.send(ctx, slices.DeleteFunc(spares, func(o backend.Object) bool {
		original, _ := parity.Original(o.Name)
		_, there := c.has[ledger.KeyOf(original)]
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
