package forget_test

import (
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestRulesGiveAVerdictOnEachRevision(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	ids := []string{v.BackUp(1), v.BackUp(2), v.BackUp(3)}
	check.Must(forget.SetPin(v.Ctx, v.Vault, ids[0], true))
	verdicts := func(dryRun bool) (all [][]string) {
		for _, verdict := range check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}, DryRun: dryRun})).Verdicts {
			all = append(all, verdict.KeptBy)
		}
		return all
	}
	v.WantUnchanged(func() { v.Want(verdicts(true), "[[last] [] [pinned]]") })
	v.Want(verdicts(false), "[[last] [] [pinned]]")
	v.Want(v.IDs(), []string{ids[0], ids[2]})
}

func TestWhatIsAskedWronglyForgetsNothing(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	id := v.BackUp(1)
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
	v.WantUnchanged(func() {
		for _, opt := range []forget.Options{{}, {Keep: forget.Retention{Daily: -1}}, {Revisions: []string{id[:3]}}, {Revisions: []string{id}, Keep: forget.Retention{Last: 1}}} {
			v.WantError(enginetest.ErrorOf(forget.Run(v.Ctx, v.Vault, opt)), report.ErrInvalid)
		}
		v.WantRemedy(enginetest.ErrorOf(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{id}})), report.Unpin)
	})
}

func TestAPinThatCrossesAForgetFails(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	id := v.BackUp(1)
	other := v.Look()
	v.Reopen(func(op faults.Op, do func() error) error {
		if op.Kind == "put" && object.KindOf(op.Name) == object.Pin { // The forget has looked for pins, and is about to delete.
			check.OK(other.Ledger.MarkForgotten(v.Ctx, enginetest.RowIn(other, id).RevisionName))
		}
		return do()
	})
	v.Want(enginetest.ErrorOf(forget.SetPin(v.Ctx, v.Vault, id, true)) != nil, true)
	v.Reopen(nil)
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, true)) // The revision is still there, so the first pin holds.
}

func TestARevisionThatIsPutBackHidesNoRepeat(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	v.Intruder()
	first := v.BackUp(1)
	w := v.Look()
	between := *check.Must(w.Load(v.Ctx, enginetest.RowIn(w, first)))
	id := v.Forge(w, between, v.Entry(first, ""))
	check.OK(w.Ledger.MarkForgotten(v.Ctx, enginetest.RowIn(v.Look(), id).RevisionName))
	v.Want(check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{PinFor: -1})).Changed, true)
	v.BackUp(3)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 2}}))
	v.WantFiles(first, 1)
}

func TestAPinThatComesJustBeforeTheDeletionFails(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	id, _, other := v.BackUp(1), v.BackUp(2), v.Vault
	var err error
	v.Reopen(func(op faults.Op, do func() error) error {
		if op.Kind == "delete" && object.KindOf(op.Name) == object.Revision {
			_, err = forget.SetPin(v.Ctx, other, id, true)
		}
		return do()
	})
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
	v.Want(err != nil, true)
}

func TestARevisionThatHasLostItsConfirmationStaysWhileARuleHasRoom(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	first := v.BackUp(1)
	v.Lose(v.Names(object.Confirmation)...)
	second := v.BackUp(2)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 2}}))
	v.Want(v.IDs(), []string{first, second})
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
	v.Want(v.IDs(), []string{second})
}

func TestJunkUnderAForgottenIDDoesNotMakeAPinSucceed(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	id, _ := v.BackUp(1), v.BackUp(2)
	twin := enginetest.RowIn(v.Look(), id).RevisionName
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{id}}))
	twin.Sequence += 10
	check.OK(v.Bucket.Connect(nil).Put(v.Ctx, twin.Name(), nil, backend.PutOptions{}))
	v.Want(enginetest.ErrorOf(forget.SetPin(v.Ctx, v.Vault, id, true)) != nil, true)
}
