package tamper_test

import (
	"errors"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestOnlyWhatTheVaultNeedsIsMissed(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		first := v.BackUp(1)
		unused := v.ContentNames()
		v.BackUp(2)
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{first}}))
		v.Hide(unused...)
		check.Must(tamper.Check(v.Ctx, v.Look(), ""))

		before := v.Bucket.Now()
		v.Hide(v.ContentNames()...)
		_, err := tamper.Check(v.Ctx, v.Look(), "")
		tampered, _ := errors.AsType[history.TamperedError](err)
		v.Want([]any{tampered.Objects, tampered.First.After(before)}, []any{1, true})
		v.Want(v.WantRemedy(err, report.RecoverAsOf)[0], history.Stamp(before))
	})
}

func TestAViewThatMissedAPinIsRefused(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	check.Must(forget.SetPin(v.Ctx, v.Vault, v.BackUp(1), true))
	pin := v.Names(object.Pin)[0]
	v.Hide(pin)
	misled := v.Look()
	check.Put(v.Store, pin, nil)
	v.WantError(enginetest.ErrorOf(tamper.Check(v.Ctx, misled, "")), report.ErrOvertaken)
	clearance := check.Must(tamper.Check(v.Ctx, v.Look(), ""))
	v.Want([]bool{check.Must(clearance.Unchanged(v.Ctx, pin)), check.Must(clearance.Unchanged(v.Ctx, v.ContentNames()[0]))}, []bool{false, true})
}

// A change of keys that was stopped leaves a roll that does not open, and two recoveries can hide it and bring it back.
func TestARecordThatNeverOpenedStopsNothingOnceItIsBack(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	v.BackUp(1)
	name := object.ReplacementPrefix + "0123456789abcdef"
	check.Put(v.Store, name, []byte("sealed with other keys"))
	v.Hide(name)
	check.Put(v.Store, name, []byte("sealed with other keys"))
	check.Must(tamper.Check(v.Ctx, v.Look(), ""))

	check.Put(v.Store, name, []byte("something else"))
	misled := v.Look()
	check.Put(v.Store, name, []byte("sealed with other keys"))
	v.WantError(enginetest.ErrorOf(tamper.Check(v.Ctx, misled, "")), report.ErrOvertaken)
}

func TestASpareThatHasBeenPutRightIsNoChange(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 10)
	v.BackUp(1)
	spare, store := object.SpareOf(v.Names(object.IndexPack)[0]), v.Bucket.Connect(nil)
	right := v.Bucket.Objects()[spare]
	v.Lose(spare)
	check.Put(store, spare, check.Flip(right, 0))
	check.Put(store, spare, right)
	check.Must(tamper.Check(v.Ctx, v.Look(), ""))
	check.Put(store, spare, check.Flip(right, 1))
	v.WantRemedy(enginetest.ErrorOf(tamper.Check(v.Ctx, v.Look(), "")), report.RecoverAsOf)
}
