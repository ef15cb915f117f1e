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
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/engine/retain"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/object"
)

// wantAfterGrace prunes once the last recovery can no longer be undone, and then reads files from a revision.
// A prune may refuse, and the revision may be current or only in the bucket as of a time.
func wantAfterGrace(v *enginetest.Vault, at time.Time, id string, files ...uint64) {
	v.T.Helper()
	v.Reopen(nil)
	v.Bucket.Pass(tamper.Grace)
	_, err := prune.Run(v.Ctx, v.Vault, prune.Options{})
	v.T.Log("prune:", err, "warnings:", v.Warnings)
	wantFilesAsOf(v, at, id, files...)
}

func TestARecoveryKeepsARewriteThoughTheForgetMarkerOfACopyIsPutBesideIt(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
		v.BackUp(1, 9)
		v.BackUp(2)
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)
		check.Must(replay.Rewrite(v.Ctx, v.Vault, replay.RewriteOptions{Exclude: []string{"9"}}))
		id := v.IDs()[0]

		// The vault keeps everything, and its copy keeps little.
		second := *v
		second.Bucket, second.Options.StateDir = faults.NewBucket(), t.TempDir()
		second.Bucket.Pass(v.Bucket.Now().Sub(second.Bucket.Now()))
		check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), second.Bucket.Connect(nil), replicate.Options{}))
		second.Reopen(nil)
		check.Must(forget.Run(v.Ctx, second.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
		markers := second.Names(object.Forgetting)
		check.Put(v.Bucket.Connect(nil), markers[slices.IndexFunc(markers, func(name string) bool { return object.Parse(name).Revision.ID == id })], nil)
		v.WantFiles(id, 1)

		undo := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		wantAfterGrace(v, undo, id, 1)
	})
}

func TestASecondRecoveryKeepsARewriteWhoseForgettingTheFirstHasUndone(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.BackUp(1, 9)
		v.BackUp(2)
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)
		check.Must(replay.Rewrite(v.Ctx, v.Vault, replay.RewriteOptions{Exclude: []string{"9"}}))
		id := v.IDs()[0]
		check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: 48 * time.Hour}))

		// The owner forgets by mistake. The lock keeps the revision, and a recovery takes the mistake back.
		beforeMistake := v.Bucket.Now()
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
		check.OK(recoverTo(v, beforeMistake, nil))
		v.Reopen(nil)
		v.Want(enginetest.RowIn(v.Look(), id).Forgotten, false)

		undo := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		wantAfterGrace(v, undo, id, 1)
	})
}
