package rewind_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestARewriteOfOtherPathsKeepsAPinnedRevisionThatWasRewrittenOnlyInTheSource(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
		id, _ := v.BackUp(1, 9), v.BackUp(2, 8)
		second := newCopyOf(v)
		check.Must(forget.SetPin(v.Ctx, second.Vault, id, true))
		rewriteWithout9(v)
		sendCopy(v, second)

		// The intruder adds the one empty object that a copy holds back.
		for _, name := range v.Names(object.Forgetting) {
			check.Put(second.Bucket.Connect(nil), name, nil)
		}
		second.WantFiles(id, 1, 9)

		// The pinned revision has no such path.
		_, err := replay.Rewrite(v.Ctx, second.Vault, replay.RewriteOptions{Exclude: []string{"8"}})
		if !second.Look().State.HasID(id) {
			v.T.Fatalf("a rewrite without file 8 has deleted the only revision with file 9, which was pinned (error: %v, warnings: %v)", err, v.Warnings)
		}
		second.WantFiles(id, 1, 9)
	})
}
