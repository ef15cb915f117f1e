package rewind_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestBackupsSinceARecoveryOutlastTheLossOfItsDate(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		v.BackUp(1)
		then := v.Bucket.Now()
		v.BackUp(2)
		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		id := v.BackUp(3)
		v.BackUp(4)
		at := v.Bucket.Now()
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))

		// The store loses one empty object. From here on the owner does only what Quire says.
		v.Lose(v.Names(object.RecoveryDate)...)
		v.WantRemedy(enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})), report.AcceptIfRecovered)
		check.OK(acceptPresent(v))
		wantAfterGrace(v, at, id, 3)
	})
}

func acceptPresent(v *enginetest.Vault) error {
	_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), v.Bucket.Now(), session.Options{Passphrase: enginetest.Passphrase, AcceptRollback: true}, false)
	return err
}
