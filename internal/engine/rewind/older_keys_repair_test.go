package rewind_test

import (
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/retain"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/engine/tamper"
)

func TestARecoveryToOlderKeysKeepsTheRepairThatLaterKeysHaveMade(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		// The lock keeps the first key file through the rekey.
		id := v.BackUp(1)
		check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: 48 * time.Hour}))
		rot(v, v.ContentNames()[0])
		then, old := v.Bucket.Now(), v.Options
		v.Bucket.Pass(time.Hour)
		check.Must(keychange.Rekey(v.Ctx, v.Vault, "new"))
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		v.WantFiles(id, 1)
		undo := v.Bucket.Now()
		old.StateDir = t.TempDir()
		if _, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), then, old, false); err != nil {
			v.T.Log("refused:", err)
			return
		}
		v.Options.Passphrase = "new"
		wantFilesAsOf(v, undo, id, 1)

		v.Options = old
		v.Reopen(nil)
		v.Bucket.Pass(tamper.Grace)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		v.Options.Passphrase = "new"
		wantFilesAsOf(v, undo, id, 1)
	})
}
