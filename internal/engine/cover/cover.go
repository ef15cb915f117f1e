// Package cover turns a vault's parity on and off, and gives it to what lacks it.
package cover

import (
	"cmp"
	"context"
	"fmt"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// Set gives the vault a percentage of parity, or with 0 none, and brings what is there into line.
func Set(ctx context.Context, v *session.Vault, percent int) error {
	if err := cmp.Or(session.CheckParity(percent), v.NeedFull("change the parity"), v.MayChange(backend.Write)); err != nil {
		return err
	}
	// Nothing has kept old spares true, and they could bring back what was forgotten since.
	if v.Parity() == 0 {
		if err := clearAll(ctx, v); err != nil || percent == 0 {
			return err
		}
	}
	if percent == 0 {
		return turnOff(ctx, v)
	}
	if percent != v.Parity() {
		if err := require(ctx, v, percent); err != nil {
			return err
		}
	}
	return v.Holding(ctx, session.Needs{Writes: backend.Write}, func(ctx context.Context, h *session.Hold) error { return Keep(ctx, h, nil) })
}

func require(ctx context.Context, v *session.Vault, percent int) error {
	return keychange.Require(ctx, v, parity.Requiring(v.Keys.File.Requires, percent))
}

func turnOff(ctx context.Context, v *session.Vault) error {
	c, err := v.Keeper().Census(ctx)
	if err != nil {
		return err
	}
	if c.ObjectsHealable > 0 {
		return hint.With(hint.Errorf(session.ErrDamaged, "parity stays on, because it is needed to put back %s", human.Count(c.ObjectsHealable, "object")),
			"first run: quire repair %s, and then: quire prune %[1]s", v.Opt.Argument())
	}
	if err := require(ctx, v, 0); err != nil {
		return err
	}
	return clearAll(ctx, v)
}

func clearAll(ctx context.Context, v *session.Vault) error {
	refused, err := v.Keeper().Clear(ctx)
	if len(refused) > 0 {
		v.Opt.Warning(hint.With(fmt.Errorf("the store would not delete %s of parity that is no longer used", human.Count(len(refused), "object")),
			"with credentials that may, and once any lock has run out, run: quire parity %s 0", v.Opt.Argument()))
	}
	return err
}

// Keep covers all that lacks cover, and replaces the parity that is rotten or of another percentage.
func Keep(ctx context.Context, h *session.Hold, rotten map[string]error) error {
	if err := h.Need(ctx); err != nil {
		return err
	}
	meter, stop := h.Job.Opt.Watch()
	defer stop()
	k := h.Job.Keeper()
	k.Read = func(bytes int64) { meter.Bytes.Add(bytes) }
	// A group that is made beside a prune could rest on what that is about to delete.
	policy := parity.Policy{Drop: true, Regroup: len(h.State.Condemnations) == 0, Rotten: rotten, Running: func() (func(backend.Object) bool, error) {
		_, theirs, err := h.Others(ctx)
		return theirs, err
	}}
	if err := k.KeepSpares(ctx, policy); err != nil {
		return err
	}
	outcome, err := k.Keep(ctx, policy)
	if outcome.Why != nil {
		h.Job.Opt.Warnf("some contents could not be given parity: %w", outcome.Why)
	}
	if err != nil {
		return err
	}
	return k.Finish(ctx, rotten)
}
