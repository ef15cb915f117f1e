package rewind_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/parity"
)

func TestARecoveryKeepsARewriteThoughItsOriginalIsPutBackWithTheSpareOfACopysForgetMarker(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		v.Intruder()
		original := v.BackUp(1, 9)
		v.BackUp(2)
		name, loot := enginetest.RowIn(v.Look(), original).Name(), v.Bucket.Objects()
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)
		rewriteWithout9(v)
		id := v.IDs()[0]

		// The vault keeps everything, and its copy keeps little.
		second := newCopyOf(v)
		keepLast(second)
		marker, intruder := enginetest.RowIn(second.Look(), id).Forgettings[0], v.Bucket.Connect(nil)
		check.Put(intruder, object.SpareOf(marker), check.Must(parity.SpareFor(v.Ctx, second.Bucket.Connect(nil), marker)))
		check.Put(intruder, name, loot[name])
		v.WantFiles(id, 1)

		undo := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		if !slices.Contains(v.IDs(), id) {
			v.T.Errorf("the recovery has set aside %s, which stands for a revision of that time", id)
		}
		v.Bucket.Pass(tamper.Grace)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		wantFilesAsOf(v, undo, id, 1)
	})
}
