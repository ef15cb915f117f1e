package replicate_test

import (
	"os"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/cover"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/vault/keystore"
)

// The source has no need of its parity, so it may turn that off. The key file that says so also goes to the target.
func TestACopyDoesNotTurnOffParityThatItsTargetNeeds(t *testing.T) {
	v, target := enginetest.New(t, keystore.Files, 10), faults.NewBucket()
	source := v.Bucket
	send := func() error {
		return enginetest.ErrorOf(replicate.Run(v.Ctx, source.Connect(nil), target.Connect(nil), replicate.Options{}))
	}
	kept := v.BackUp(1)
	name := v.ContentNames()[0]
	v.BackUp(2)
	check.OK(os.RemoveAll(v.Source))
	check.OK(send())
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{kept}}))
	source.Pass(time.Hour)
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	check.OK(cover.Set(v.Ctx, v.Vault, 0))

	v.Bucket, v.Options.StateDir = target, t.TempDir()
	v.Lose(name)
	v.Reopen(nil)
	v.WantFiles(kept, 1)

	t.Log("copy:", send())
	v.Reopen(nil)
	t.Log("repair:", enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{From: source.Connect(nil)})))
	t.Log("turning on:", cover.Set(v.Ctx, v.Vault, 10))
	v.Reopen(nil)
	t.Log("repair:", enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{})))
	v.WantFiles(kept, 1)
}
