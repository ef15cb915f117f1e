package rewind_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestARewriteOfARewriteThatIsCarriedOverFromACopyDisplacesNoRevision(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.Intruder()
		id := v.BackUp(1, 8, 9)
		v.Bucket.Pass(time.Hour)

		// The copy is to hold less than the vault. Its rewrite's id is above the original's in half of all cases.
		var second *enginetest.Vault
		for second == nil || second.IDs()[0] < id {
			second = newCopyOf(v)
			rewriteWithout9(second)
			check.Must(replay.Rewrite(v.Ctx, second.Vault, replay.RewriteOptions{Exclude: []string{"8"}}))
		}
		has := v.Bucket.Objects()
		for _, name := range second.Names(object.IndexPack, object.Revision, object.Confirmation) {
			if _, there := has[name]; !there {
				check.Put(v.Bucket.Connect(nil), name, second.Bucket.Objects()[name])
			}
		}

		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Daily: 7, Monthly: 12}}))
		if !slices.Contains(v.IDs(), id) {
			v.T.Fatalf("keep rules have deleted %s, the only revision that was backed up", id)
		}
		v.WantFiles(id, 1, 8, 9)
	})
}
