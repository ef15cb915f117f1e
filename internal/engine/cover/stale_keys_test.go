package cover_test

import (
	"os"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/cover"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/session"
)

// Two machines have the same setting. The second opened the vault while it had no parity, and so takes what it finds for stale.
func TestTurningParityOnDeletesNoneThatAnotherJobHasJustMade(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		kept := v.BackUp(1)
		check.OK(os.RemoveAll(v.Source))
		options := v.Options
		options.StateDir = v.T.TempDir()
		second := check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), options))
		check.OK(cover.Set(v.Ctx, v.Vault, 10))

		v.Lose(v.ContentNames()[0])
		v.WantFiles(kept, 1)
		v.T.Log("second:", cover.Set(v.Ctx, second, 10))
		v.Reopen(nil)
		v.T.Log("repair:", enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{})))
		v.WantFiles(kept, 1)
	})
}
