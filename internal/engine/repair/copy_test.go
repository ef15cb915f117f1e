package repair_test

import (
	"slices"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/vault/keystore"
)

// A copy gets the record of a repair even if the source has since pruned what that repair stored.
func TestACopyKeepsAFileThatItsSourceHasRepairedAndPruned(t *testing.T) {
	for _, repairsBefore := range []int{0, 1} {
		v, second := enginetest.New(t, keystore.Files, 0), faults.NewBucket()
		send := func() {
			check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), second.Connect(nil), replicate.Options{}))
		}
		loseAndRepair := func() {
			v.Lose(v.ContentNames()...)
			check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		}
		old := v.BackUp(1)
		for range repairsBefore {
			loseAndRepair()
		}
		send()
		loseAndRepair()
		v.BackUp(2)
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{old}}))
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		send()

		v.Bucket, v.Options = second, session.Options{Passphrase: enginetest.Passphrase}
		v.Reopen(nil)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		v.Want(slices.Contains(v.IDs(), old), true)
		v.WantFiles(old, 1)
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		check.Must(verify.Run(v.Ctx, v.Vault, verify.Options{Data: 1}))
	}
}
