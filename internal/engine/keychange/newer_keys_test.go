package keychange_test

import (
	"errors"
	"sync/atomic"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// A prune seals with the newest keys too, so a vault can need those although none of its revisions does.
func TestAnOldExportDoesNotCostTheKeysUnderWhichAPruneHasMovedPieces(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	_, kept := v.BackUp(1, 2, 3), v.BackUp(2, 3)
	export := keychange.Export(v.Vault)
	check.Must(keychange.Rekey(v.Ctx, v.Vault, "the new passphrase"))
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{Thorough: true}))
	v.WantFiles(kept, 2, 3)

	v.Lose(object.KeyFileName) // Its record still has the new keys.
	records := v.Names(object.KeyRecord)
	if _, err := keychange.Import(v.Ctx, v.Bucket.Connect(nil), export, v.Options); err != nil {
		v.Options.Passphrase = "the new passphrase"
	}
	t.Log("key records:", records, "and then", v.Names(object.KeyRecord), "warnings:", v.Warnings)
	v.Reopen(nil)
	v.WantFiles(kept, 2, 3)
}

func TestMendingCrossedRekeysKeepsTheKeysUnderWhichAPruneHasMovedPieces(t *testing.T) {
	v, disk := enginetest.New(t, keystore.Packs, 0), faults.NewStore()
	v.Options.StateDir = ""
	v.Vault = check.Must(session.Create(v.Ctx, disk.Connect(nil), v.Options))
	open := func(passphrase string, gate faults.Gate) (*session.Vault, error) {
		return session.Open(v.Ctx, disk.Connect(gate), session.Options{Passphrase: passphrase})
	}
	_, kept := v.BackUp(1, 2, 3), v.BackUp(2, 3)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))

	// One rekey sleeps before it writes the key file, and dies just after. Another rekey and a prune run meanwhile.
	var dead atomic.Bool
	sleeper := check.Must(open(enginetest.Passphrase, func(op faults.Op, send func() error) error {
		if dead.Load() {
			return errors.New("stopped")
		}
		if op.Kind == "put" && op.Name == object.KeyFileName {
			check.Must(keychange.Rekey(v.Ctx, v.Vault, "the winner's"))
			check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{Thorough: true}))
			v.WantFiles(kept, 2, 3)
			dead.Store(true)
		}
		return send()
	}))
	v.Want(enginetest.ErrorOf(keychange.Rekey(v.Ctx, sleeper, "the sleeper's")) != nil, true)

	v.Vault = check.Must(open("the sleeper's", nil))
	t.Log(v.KeyFault())
	if _, err := keychange.Mend(v.Ctx, v.Vault); err != nil {
		t.Log(err)
	}
	if winner, err := open("the winner's", nil); err == nil {
		v.Vault = winner
	}
	v.WantFiles(kept, 2, 3)
}
