package rewind_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/object"
)

// falseForgetting is a forget marker that the write-only key of a vault can make, and that does not count.
func falseForgetting(v *enginetest.Vault, revision string) (put func()) {
	marker := check.Must(v.Intruder().Ledger.Judge.Marker(object.Confirmation, revision+object.ForgettingSuffix))
	v.Want(object.KindOf(marker), object.Forgetting)
	return func() { check.Put(v.Bucket.Connect(nil), marker, nil) }
}

func TestAFalseForgetMarkerLetsNoPruneTakeAPinnedRevisionThatOnlyItsSpareHolds(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		v.BackUp(1)
		id := v.BackUp(2)
		name := enginetest.RowIn(v.Look(), id).Name()
		then := enginetest.RowIn(v.Look(), id).Arrived.Add(-time.Minute)
		put := falseForgetting(v, name)
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
		undo := v.Bucket.Now()
		v.Lose(name)
		put()

		check.OK(recoverTo(v, then, nil))
		wantFilesAsOf(v, undo, id, 2)
		wantAfterGrace(v, undo, id, 2)
	})
}

func TestAFalseForgetMarkerLetsNoRecoveryHideARevisionThatWasRepairedLater(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		v.BackUp(1)
		id := v.BackUp(2)
		name := enginetest.RowIn(v.Look(), id).Name()
		put := falseForgetting(v, name)
		then := v.Bucket.Now()
		for _, lost := range []string{name, object.SpareOf(name)} {
			v.Bucket.Pass(time.Hour)
			v.Lose(lost)
			check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		}
		put()
		v.WantFiles(id, 2)

		v.T.Log("recovery:", recoverTo(v, then, nil))
		v.Reopen(nil)
		_, err := repair.Run(v.Ctx, v.Vault, repair.Options{})
		v.T.Log("repair:", err)
		wantFilesAsOf(v, v.Bucket.Now(), id, 2)
	})
}

func TestAFalseForgetMarkerLetsNoRecoveryHideARewriteThatOnlyItsSpareHolds(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		judge := v.Intruder().Ledger.Judge
		v.BackUp(1, 9)
		v.BackUp(2)
		then := v.Bucket.Now()
		check.Must(replay.Rewrite(v.Ctx, v.Vault, replay.RewriteOptions{Exclude: []string{"9"}}))
		id, undo := v.IDs()[0], v.Bucket.Now()
		name := enginetest.RowIn(v.Look(), id).Name()
		v.Lose(name)
		v.WantFiles(id, 1)
		check.Put(v.Bucket.Connect(nil), check.Must(judge.Marker(object.Confirmation, name+object.ForgettingSuffix)), nil)

		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		v.Bucket.Pass(tamper.Grace)
		_, err := repair.Run(v.Ctx, v.Vault, repair.Options{})
		v.T.Log("repair:", err)
		_, err = prune.Run(v.Ctx, v.Vault, prune.Options{})
		v.T.Log("prune:", err)
		if !slices.Contains(v.IDs(), id) {
			wantFilesAsOf(v, undo, id, 1)
			return
		}
		v.WantFiles(id, 1)
	})
}
