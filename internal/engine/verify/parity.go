package verify

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// addSlight adds damage that repair mends from what the vault has. Only with parity is that told apart.
func (c *Check) addSlight(err error) {
	c.Result.Damage = append(c.Result.Damage, Damage{Err: err, Healable: c.View.Keys.Parity() > 0})
}

// Lost returns the damage that needs more than the vault has.
func (c *Check) Lost() []Damage {
	return slices.DeleteFunc(slices.Clone(c.Result.Damage), func(d Damage) bool { return d.Healable })
}

// checkParity finds out what of the damage can be healed, and checks the parity itself.
func (c *Check) checkParity(ctx context.Context) (err error) {
	k := c.View.Store.Keeper()
	if len(c.Lost()) > 0 {
		if err := c.tryHealing(ctx); err != nil {
			return err
		}
	}
	lost, err := k.Lost(ctx)
	if err != nil {
		return err
	}
	headers, err := k.Inspect(ctx)
	if err != nil {
		return err
	}
	defer headers.Close()
	if c.Rotten, err = headers.Check(ctx, c.examines, c.used.Has); err != nil {
		return err
	}
	rolls, err := c.View.Ledger.DamagedRolls(ctx, c.View.AsHealed(nil).NewLedger())
	if err != nil {
		return err
	}
	if len(c.Result.Damage) == 0 { // Otherwise it is known by what it costs.
		for _, name := range lost {
			c.addSlight(fmt.Errorf("%s: %w", name, objectio.ErrMissing))
		}
		for _, name := range rolls {
			if !slices.Contains(lost, name) {
				c.addSlight(fmt.Errorf("%s: %w", name, report.ErrDamaged))
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.Rotten)) {
		c.addSlight(fmt.Errorf("%s: %w", name, c.Rotten[name]))
	}
	if len(c.Lost()) > 0 || len(c.Rotten) > 0 { // What follows from those needs no word of its own.
		return nil
	}
	// A prune since then may have replaced that time's parity, which a recovery makes up for.
	if _, isPast := backend.As[*history.Past](c.View.Store); isPast {
		return nil
	}
	lacking, err := headers.Lacking(ctx, c.used.Has)
	if err != nil || lacking == 0 {
		return err
	}
	// A prune takes the packs that it has emptied out of their groups before it deletes them.
	if now, err := c.View.Ledger.Read(ctx); err != nil || c.View.Keys.File.Layout == keystore.Packs && len(now.Names(object.Condemnation))+len(c.View.State.Names(object.Condemnation)) > 0 {
		return err
	}
	c.Uncovered = lacking
	c.addSlight(fmt.Errorf("%w: %s in use, and without parity", report.ErrDamaged, human.Count(lacking, "object")))
	return nil
}

// tryHealing checks the vault again as its parity shows it. What is healed is so authenticated like all else.
func (c *Check) tryHealing(ctx context.Context) error {
	var mended sync.Map
	healed := c.View.AsHealed(func(name string) { mended.Store(name, true) })
	again := slices.Collect(maps.Keys(c.objects))
	there, err := usage.Packs(ctx, c.View.Store)
	if err != nil {
		return err
	}
	// A piece that has moved does not say which pack it was lost with.
	should, err := usage.Packs(ctx, healed.Store)
	if err != nil {
		return err
	}
	for name := range should {
		if !there[name] {
			again = append(again, name)
		}
	}
	// Lost revisions and pages have hidden their files from the first pass.
	var hidden share
	if c.suspect || !c.View.State.Begun || c.Result.Revisions > int64(len(c.loaded)) {
		hidden = c.share
	}
	second, err := pass(ctx, asStored(ctx, healed), c.at, hidden, among(again))
	if err != nil {
		return err
	}
	if c.Result.Revisions < second.Result.Revisions || c.Result.Objects < second.Result.Objects {
		c.Result.Revisions, c.Result.Objects, c.Result.Bytes = second.Result.Revisions, second.Result.Objects, second.Result.Bytes
		c.Result.BytesRead = max(c.Result.BytesRead, second.Result.BytesRead)
	}
	lost := second.Lost()
	beyond := map[string][]Damage{}
	for _, d := range lost {
		beyond[d.Path] = append(beyond[d.Path], d)
	}
	c.Untried = slices.DeleteFunc(slices.Clone(again), func(name string) bool { return !second.archived[name] })
	for _, d := range c.Result.Damage {
		stays := func(l Damage) bool {
			return d.Path == "" && (len(second.objects) > 0 || l.Err.Error() == d.Err.Error()) ||
				slices.ContainsFunc(l.Revisions, func(id string) bool { return slices.Contains(d.Revisions, id) })
		}
		if d.Healable || !slices.ContainsFunc(beyond[d.Path], stays) {
			d.Healable = d.Healable || len(c.Untried) == 0
			lost = append(lost, d)
		}
	}
	c.Result.Damage = lost
	for name := range mended.Range {
		again = append(again, name.(string))
	}
	slices.Sort(again)
	c.Healable = slices.DeleteFunc(slices.Compact(again), func(name string) bool { return !second.vouchesFor(name) })
	return nil
}

// vouchesFor reports whether the check has authenticated an object.
func (c *Check) vouchesFor(name string) bool {
	if object.KindOf(name).InLog() {
		return slices.Contains(c.View.State.Names(object.Replacement), name) && c.View.Health.Unreadable[name] == nil ||
			slices.ContainsFunc(c.loaded, func(l ledger.Loaded) bool { return l.Name() == name })
	}
	return c.examines(name) && !c.archived[name] && c.objects[name] == nil
}
