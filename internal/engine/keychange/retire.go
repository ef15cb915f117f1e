package keychange

import (
	"context"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/proof"
)

// retirement is a change after which some key proves nothing more. What that has made so far goes on a roll.
type retirement struct {
	*session.Job
	file *crypt.KeyFile
	ring *crypt.Keyring
	// before and after see the ledger under the old keys and the new.
	before, after *ledger.Ledger
	serial        uint64
	retires       func(author uint32) bool
}

// retirementOf returns nil if the change to file and ring retires no key.
func retirementOf(j *session.Job, file *crypt.KeyFile, ring *crypt.Keyring) *retirement {
	old := j.Keys.File
	r := &retirement{Job: j, file: file, ring: ring, before: j.Ledger, after: j.LedgerOf(file, ring), serial: nextSerial(j.Vault, file)}
	if ring != j.Keys.Ring || file.Signed() != old.Signed() {
		r.retires = func(uint32) bool { return true }
		return r
	}
	for _, name := range old.Slots() {
		if removed := old.Author(name); removed != proof.Full && file.Author(name) != removed {
			r.retires = func(author uint32) bool { return author == removed }
			return r
		}
	}
	return nil
}

func (r *retirement) run(ctx context.Context) error {
	// What is hidden now would be left off the roll, and be unproven once it is back.
	if _, err := tamper.Check(ctx, r.Job, "the keys are not changed, because "); err != nil {
		return err
	}
	marks, err := r.before.ProvenRevisions(ctx, r.Cache, r.State.Current(), r.retires)
	if err != nil {
		return err
	}
	if r.file.Signed() && r.retires(proof.Full) {
		orders, err := r.before.ProvenOrders(ctx, r.State)
		if marks = append(marks, orders...); err != nil {
			return err
		}
	}
	packs, err := r.ProvenPacks(ctx, r.retires)
	if err != nil {
		return err
	}
	err = r.WithRoom(ctx, func() error {
		if err := r.after.PutRoll(ctx, r.serial, proof.Packs, packs); err != nil {
			return err
		}
		return r.after.PutRoll(ctx, r.serial, proof.Log, marks)
	})
	if err == nil {
		err = replaceKeys(ctx, r.Vault, r.file, r.ring)
	}
	if err != nil {
		return err
	}
	if err := r.finish(ctx); err != nil {
		r.Opt.Warning(hint.With(fmt.Errorf("the keys have changed, but a backup that ran meanwhile may have been missed: %w", err),
			"look for one with: quire vouch %s", r.Opt.Argument()))
	}
	return nil
}

// finish accounts for the backups that were running. Each has committed by the time that its
// lease is broken, or will notice that and start again.
func (r *retirement) finish(ctx context.Context) error {
	j, err := r.Start(ctx, session.Needs{Writes: backend.Write})
	if err != nil {
		return err
	}
	j.Close()
	if err := r.after.BreakLeases(ctx, j.State); err != nil {
		return err
	}
	now, err := r.before.Read(ctx)
	if err != nil {
		return err
	}
	late := slices.DeleteFunc(now.Current(), func(row *ledger.Row) bool { return r.State.Holds(row.ID) })
	marks, err := r.before.ProvenRevisions(ctx, r.Cache, late, r.retires)
	if err != nil || len(marks) == 0 {
		return err
	}
	return r.after.PutRoll(ctx, r.serial, proof.Log, marks)
}
