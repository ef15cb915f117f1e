package rewind_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
)

func TestWhatARevisionThatWasSetAsideNeedsStaysThoughARepairHasPutItBack(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		v.BackUp(1)
		then, shared := v.Bucket.Now(), v.ContentNames()
		id := v.BackUp(1, 2)
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
		undo := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		v.Lose(shared...)
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		wantFilesAsOf(v, undo, id, 1, 2)

		v.BackUp(3)
		keepLast(v)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		wantFilesAsOf(v, undo, id, 1, 2)
	})
}

func TestAPruneKeepsTheParityOfALostObjectThatOnlyARevisionSetAsideNeeds(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		v.BackUp(1)
		then, shared := v.Bucket.Now(), v.ContentNames()
		id := v.BackUp(1, 2)
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
		undo := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		v.BackUp(3)
		keepLast(v)
		v.Lose(shared...)
		wantFilesAsOf(v, undo, id, 1, 2)

		_, _ = prune.Run(v.Ctx, v.Vault, prune.Options{}) // It may refuse.
		wantFilesAsOf(v, undo, id, 1, 2)
	})
}
