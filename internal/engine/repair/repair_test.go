package repair_test

import (
	"errors"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestEachDonorHeals(t *testing.T) {
	for _, donor := range []string{"parity", "copy", "source"} {
		t.Run(donor, func(t *testing.T) {
			enginetest.InBothLayouts(t, map[string]int{"parity": 10}[donor], func(v *enginetest.Vault) {
				id := v.BackUp(1)
				opt := map[string]repair.Options{
					"parity": {Sources: []string{t.TempDir()}}, "copy": {From: v.Bucket.Clone().Connect(nil)}, "source": {Sources: []string{v.Source}},
				}[donor]
				v.Lose(v.ContentNames()...)
				v.Want(check.Must(repair.Run(v.Ctx, v.Vault, opt)).Healed, "[photos/1]")
				check.Must(verify.Run(v.Ctx, v.Vault, verify.Options{Data: 1}))
				v.WantFiles(id, 1)
			})
		})
	}
}

func TestWhatCannotBeHealedGoesOnRecord(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.BackUp(1)
		v.Lose(v.ContentNames()...)
		v.WantRemedy(enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{Sources: []string{v.T.TempDir()}})), report.RepairWithMore)
		v.WantFiles(v.BackUp(1), 1) // The next backup stores it again.
	})
}

func TestLabelsGiveBackALostIndex(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	v.BackUp(1, 2)
	v.Lose(v.Names(object.Begin, object.Revision, object.Confirmation, object.IndexPack)...)
	made := check.Must(repair.Recover(v.Ctx, v.Vault, repair.RecoverOptions{})).Revisions
	v.Want(len(made), 1)
	v.WantFiles(made[0].ID, 1, 2)
}

func TestKeepRulesKeepWhatACopyHasBroughtBack(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		pinned, dropped, kept := v.BackUp(1), v.BackUp(2), v.BackUp(3)
		check.Must(forget.SetPin(v.Ctx, v.Vault, pinned, true))
		check.Must(forget.SetPin(v.Ctx, v.Vault, dropped, true))
		check.Must(forget.SetPin(v.Ctx, v.Vault, dropped, false))
		other := v.Bucket.Clone()
		v.Lose(v.Names(object.Revision, object.Confirmation, object.Pin, object.Unpin, object.IndexPack)...)
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{From: other.Connect(nil)}))
		v.Want(v.Names(object.Damage), "[]")
		latest := v.BackUp(3, 4)
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 2}}))
		v.Want(v.IDs(), []string{pinned, kept, latest})
	})
}

func TestABackupAfterAStoppedRepairIsWhole(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.BackUp(1)
		other, stopped := v.Bucket.Clone(), errors.New("stopped")
		v.Lose(v.Names(object.Revision, object.Confirmation, object.File, object.ContentPack)...)
		v.Reopen(func(op faults.Op, send func() error) error {
			if len(v.Names(object.Revision)) > 0 && len(v.Names(object.Confirmation)) > 0 {
				return stopped
			}
			return send()
		})
		v.WantError(enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{From: other.Connect(nil)})), stopped)
		v.Reopen(nil)
		v.WantFiles(v.BackUp(1, 2), 1, 2)
	})
}

func TestWhatACopyHasForgottenIsNotForgottenWhereItIsHidden(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		first := v.BackUp(1)
		hidden := v.Names(object.Revision, object.Confirmation)
		v.BackUp(2)
		at, other := v.Bucket.Now(), v.Bucket.Clone().Connect(nil)
		smaller := check.Must(session.Open(v.Ctx, other, session.Options{Passphrase: enginetest.Passphrase}))
		check.Must(forget.Run(v.Ctx, smaller, forget.Options{Revisions: []string{first}}))
		v.Bucket.Pass(time.Hour)
		v.Hide(append(hidden, v.Names(object.Revision)[1])...)
		_, _ = repair.Run(v.Ctx, v.Vault, repair.Options{From: other})
		_, _ = prune.Run(v.Ctx, v.Vault, prune.Options{})
		_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), at, v.Options, false)
		v.Want(err, nil)
		v.WantFiles(first, 1)
	})
}
