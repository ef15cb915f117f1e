package keychange_test

import (
	"sync/atomic"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/vault/object"
)

// The passphrase of a rekey that failed has never opened the vault, so its owner has no reason to keep it.
func TestTheSpareOrAnExportReplacesALostKeyFileAfterAStoppedRekey(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		v.BackUp(1)
		var dead atomic.Bool
		v.Reopen(func(op faults.Op, do func() error) error {
			if dead.Load() || op.Kind == "put" && op.Name == object.KeyFileName {
				dead.Store(true)
				return faults.ErrInjected
			}
			return do()
		})
		v.WantError(enginetest.ErrorOf(keychange.Rekey(v.Ctx, v.Vault, "never in use")), faults.ErrInjected)

		v.Reopen(nil)
		id := v.BackUp(1, 2)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		check.Must(verify.Run(v.Ctx, v.Vault, verify.Options{Data: 1}))
		export := keychange.Export(v.Vault)

		v.Lose(object.KeyFileName)
		opened, bySpare := session.Open(v.Ctx, v.Bucket.Connect(nil), v.Options)
		if bySpare == nil {
			_, bySpare = repair.Recover(v.Ctx, opened, repair.RecoverOptions{})
		}
		if bySpare != nil {
			if _, byExport := keychange.Import(v.Ctx, v.Bucket.Connect(nil), export, v.Options); byExport != nil {
				v.T.Fatalf("the passphrase in use no longer opens the vault\nrecover: %v\nkey import: %v", bySpare, byExport)
			}
		}
		v.Reopen(nil)
		v.WantFiles(id, 1, 2)
	})
}
