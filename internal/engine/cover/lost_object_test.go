package cover_test

import (
	"os"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/cover"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
)

// A prune keeps the group of a lost object, and gives the other members a new one. The old group is still needed.
func TestParityStaysOnWhileAMissingObjectNeedsIt(t *testing.T) {
	for name, pruned := range map[string]bool{"with no prune": false, "after a prune": true} {
		t.Run(name, func(t *testing.T) {
			enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
				v.Tuning.BundleSize = 2 << 10 // So there are several packs.
				files := []uint64{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16}
				kept := v.BackUp(files...)
				check.OK(os.RemoveAll(v.Source))
				v.Bucket.Pass(time.Hour)
				v.Want(len(v.ContentNames()) > 1, true)
				v.Lose(v.ContentNames()[0])
				if pruned {
					v.T.Log("prune:", enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})), v.Warnings)
				}
				v.WantFiles(kept, files...)

				v.T.Log("healable:", check.Must(v.Store.Keeper().Census(v.Ctx)).ObjectsHealable)
				v.T.Log("turning off:", cover.Set(v.Ctx, v.Vault, 0))
				v.Reopen(nil)
				v.T.Log("repair:", enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{})))
				v.WantFiles(kept, files...)
			})
		})
	}
}
