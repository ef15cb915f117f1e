package rewind_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/vault/object"
)

// carryMarkerFromACopy has a new copy of the vault keep only its last revision, and puts that copy's forget marker for id into the vault.
func carryMarkerFromACopy(v *enginetest.Vault, id string) {
	second := *v
	second.Bucket, second.Options.StateDir = faults.NewBucket(), v.T.TempDir()
	second.Bucket.Pass(v.Bucket.Now().Sub(second.Bucket.Now()))
	check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), second.Bucket.Connect(nil), replicate.Options{}))
	second.Reopen(nil)
	check.Must(forget.Run(v.Ctx, second.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
	check.Put(v.Bucket.Connect(nil), enginetest.RowIn(second.Look(), id).Forgettings[0], nil)
}

func TestARecoveryKeepsARepairedRevisionThoughACopysForgetMarkerIsPutBesideIt(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
		id, _ := v.BackUp(1), v.BackUp(2)
		v.Lose(enginetest.RowIn(v.Look(), id).Name())
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))

		carryMarkerFromACopy(v, id)
		v.WantFiles(id, 1)
		undo := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		t.Log("current after the recovery:", slices.Contains(v.IDs(), id))
		wantAfterGrace(v, undo, id, 1)
	})
}

func TestARecoveryKeepsARewriteThoughBothItAndItsOriginalGotACopysForgetMarker(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
		original, _ := v.BackUp(1, 9), v.BackUp(2)
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)

		carryMarkerFromACopy(v, original)
		check.Must(replay.Rewrite(v.Ctx, v.Vault, replay.RewriteOptions{Exclude: []string{"9"}}))
		v.Want(len(v.Names(object.Revision)), 2)
		id := v.IDs()[0]
		carryMarkerFromACopy(v, id)
		v.WantFiles(id, 1)

		undo := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		t.Log("current after the recovery:", slices.Contains(v.IDs(), id))
		wantAfterGrace(v, undo, id, 1)
	})
}
