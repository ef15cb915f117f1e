package replicate_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestACopyThatCrossesARewriteSendsEachRevisionOrItsRewrite(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		check.Must(forget.SetPin(v.Ctx, v.Vault, v.BackUp(1, 2), true))
		v.BackUp(1, 3)
		target := faults.NewBucket()
		meanwhile := enginetest.Before("get", object.IndexPack, func() {
			check.Must(replay.Rewrite(v.Ctx, v.Vault, replay.RewriteOptions{Exclude: []string{"1"}}))
		})
		if _, err := replicate.Run(v.Ctx, v.Bucket.Connect(meanwhile), target.Connect(nil), replicate.Options{Target: v.Options.Report}); err != nil {
			return
		}
		v.Want(len(v.IDs()), 2)

		v.Bucket, v.Options.StateDir = target, v.T.TempDir()
		v.Reopen(nil)
		if ids := v.IDs(); len(ids) != 2 {
			v.T.Fatalf("the source had two revisions throughout, and the copy has %v (warnings: %v)", ids, v.Warnings)
		}
	})
}
