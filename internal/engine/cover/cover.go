// Package cover turns a vault's parity on and off, and gives it to what lacks it.
package cover

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/deletion"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// Set gives the vault a percentage of parity, or with 0 none, and brings what is there into line.
func Set(ctx context.Context, v *session.Vault, percent int) error {
	if err := cmp.Or(session.CheckParity(percent), v.NeedFull("change the parity"), v.MayChange(backend.Write)); err != nil {
		return err
	}
	if percent == 0 {
		return turnOff(ctx, v)
	}
	// Nothing has kept old spares true, and they could bring back what was forgotten since.
	if v.Keys.Parity() == 0 {
		needed, err := mayBeNeeded(ctx, v)
		if err == nil {
			err = clearOld(ctx, v, needed)
		}
		if err != nil {
			return err
		}
	}
	if percent != v.Keys.Parity() {
		if err := require(ctx, v, percent); err != nil {
			return err
		}
	}
	return session.WithLease(ctx, v, session.Needs{Writes: backend.Write}, func(ctx context.Context, l *session.Lease) error {
		if err := l.Need(ctx); err != nil {
			return err
		}
		if len(l.State.Leases) > 1 {
			v.Report.WarnOnce("running", errors.New("another job may be running, and what it stores may have no parity until you run this again or prune"))
		}
		return Renew(ctx, l, nil)
	})
}

func require(ctx context.Context, v *session.Vault, percent int) error {
	return keychange.Require(ctx, v, parity.Requiring(v.Keys.File.Requires, percent))
}

func turnOff(ctx context.Context, v *session.Vault) error {
	if v.Keys.Parity() > 0 {
		c, err := v.Store.Keeper().Census(ctx)
		if err != nil {
			return err
		}
		if c.ObjectsHealable > 0 {
			return v.Report.With(hint.Errorf(report.ErrDamaged, "parity stays on, because it is needed to put back %s", human.Count(c.ObjectsHealable, "object")), report.RepairThenPrune)
		}
	}
	switch needed, err := mayBeNeeded(ctx, v); {
	case err != nil:
		return err
	case needed && v.Keys.Parity() > 0:
		return v.Report.With(hint.Errorf(report.ErrDamaged, "parity stays on, because a revision lacks something that it may put back"), report.RepairThenPrune)
	case needed:
		return hint.With(hint.Errorf(report.ErrDamaged, "the old parity stays, because a revision lacks something that it may put back"), "turn parity on again, and repair the vault")
	case v.Keys.Parity() > 0:
		if err := require(ctx, v, 0); err != nil {
			return err
		}
	}
	return clearOld(ctx, v, false)
}

// mayBeNeeded reports whether the vault has parity objects, and a revision that is not whole without them but is with them.
// The groups alone do not tell, since one can outlast a member that a prune has deleted.
func mayBeNeeded(ctx context.Context, v *session.Vault) (bool, error) {
	if all, err := v.Store.Keeper().All(ctx); err != nil || len(all) == 0 {
		return false, err
	}
	var lost [2]int
	for i, b := range []backend.Backend{v.Store.Plain(), v.Store.Healed(nil)} {
		parts := v.On(b)
		parts.Store.SetParity(parity.Shape{}, false, nil)
		damage, err := verify.Lost(ctx, parts)
		if lost[i] = len(damage); err != nil || lost[0] == 0 {
			return false, err
		}
	}
	return lost[1] < lost[0], nil
}

func clearOld(ctx context.Context, v *session.Vault, onlyOfLog bool) error {
	done, err := session.WithView(ctx, v, session.Needs{Writes: backend.Write, Mends: true}, func(w *session.View) (deletion.Result, error) {
		return deletion.Apply(ctx, w, deletion.Plan{Parity: true, OnlyOfLog: onlyOfLog})
	})
	if refused := done.Refused; len(refused) > 0 {
		v.Report.Warn(v.Report.With(fmt.Errorf("the store would not delete %s of parity that is no longer used", human.Count(len(refused), "object")), report.ClearParityLater))
	}
	return err
}

// Renew covers all that lacks cover, and replaces the parity that is rotten or of another percentage.
func Renew(ctx context.Context, l *session.Lease, rotten map[string]error) error {
	if err := l.Need(ctx); err != nil {
		return err
	}
	// A group that is made beside a prune could rest on what that is about to delete.
	policy := deletion.ReplacingParity(ctx, l)
	policy.BesidePrune = len(l.State.Names(object.Condemnation)) > 0
	policy.Regroup, policy.Rotten = !policy.BesidePrune, rotten
	return keep(ctx, l.View, policy)
}

// Complete covers all that lacks cover, and deletes nothing.
func Complete(ctx context.Context, l *session.Lease) error {
	if err := l.Need(ctx); err != nil {
		return err
	}
	return keep(ctx, l.View, parity.Policy{})
}

func keep(ctx context.Context, w *session.View, policy parity.Policy) error {
	meter, stop := w.Report.Watch()
	defer stop()
	k := w.Store.Keeper()
	k.Read = func(bytes int64) { meter.Bytes.Add(bytes) }
	if err := k.KeepSpares(ctx, policy); err != nil {
		return err
	}
	outcome, err := k.Keep(ctx, policy)
	if outcome.Why != nil {
		w.Report.Warn(w.Report.IfArchived(fmt.Errorf("some contents could not be given parity: %w", outcome.Why)))
	}
	if err != nil {
		return err
	}
	return k.Finish(ctx, policy.Rotten)
}
