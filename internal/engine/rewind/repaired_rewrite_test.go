package rewind_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/engine/tamper"
)

func TestARecoveryKeepsTheRewriteOfARevisionThatWasRepairedLater(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		first, _ := v.BackUp(1, 9), v.BackUp(2)
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)
		v.Lose(enginetest.RowIn(v.Look(), first).Name())
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		check.Must(replay.Rewrite(v.Ctx, v.Vault, replay.RewriteOptions{Exclude: []string{"9"}}))
		id := v.IDs()[0]
		v.WantFiles(id, 1)

		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		v.Bucket.Pass(tamper.Grace)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		if !slices.Contains(v.IDs(), id) {
			v.T.Fatalf("the vault has the revisions %v and %d objects of contents, and lacks the rewrite %s", v.IDs(), len(v.ContentNames()), id)
		}
		v.WantFiles(id, 1)
	})
}
