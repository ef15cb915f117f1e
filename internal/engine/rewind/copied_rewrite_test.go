package rewind_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/engine/replicate"
)

func TestARecoveryKeepsARewriteThatWasMadeInAYoungerVault(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.BackUp(1, 9)
		v.BackUp(2)
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)

		// The owner's main vault is made anew from this one, which goes on as its copy.
		source := *v
		source.Bucket, source.Options.StateDir = faults.NewBucket(), t.TempDir()
		source.Bucket.Pass(v.Bucket.Now().Sub(source.Bucket.Now()))
		check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), source.Bucket.Connect(nil), replicate.Options{}))
		source.Reopen(nil)

		without9 := replay.RewriteOptions{Exclude: []string{"9"}}
		check.Must(replay.Rewrite(v.Ctx, source.Vault, without9))
		v.Bucket.Pass(time.Minute)
		check.Must(replicate.Run(v.Ctx, source.Bucket.Connect(nil), v.Bucket.Connect(nil), replicate.Options{}))
		check.Must(replay.Rewrite(v.Ctx, v.Vault, without9))
		id := v.IDs()[0]
		v.Want(v.IDs(), source.IDs())
		v.WantFiles(id, 1)

		undo := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		t.Log("current after the recovery:", slices.Contains(v.IDs(), id))
		wantAfterGrace(v, undo, id, 1)
	})
}
