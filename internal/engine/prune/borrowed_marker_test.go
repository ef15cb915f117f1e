package prune_test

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
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/engine/retain"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/vault/object"
)

// hideBehindMarker is the intruder's part: it stores a true forget marker, which needs only its name, and hides the revision.
// The owner's upkeep follows, which may refuse, and then a recovery to before the intrusion.
func hideBehindMarker(v *enginetest.Vault, marker string) {
	before := v.Bucket.Now()
	v.Bucket.Pass(time.Hour)
	check.Put(v.Bucket.Connect(nil), marker, nil)
	v.Hide(object.Parse(marker).Revision.Name())

	_, err := prune.Run(v.Ctx, v.Vault, prune.Options{})
	v.T.Log("prune:", err)
	_, _, err = rewind.Recover(v.Ctx, v.Bucket.Connect(nil), before, v.Options, false)
	if err != nil {
		v.T.Fatalf("the state from before the intrusion cannot be recovered: %v", err)
	}
	v.Reopen(nil)
}

func TestAForgetMarkerOfTheSourceLetsNoPruneOfTheCopyTakeAHiddenRevision(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
		old, _ := v.BackUp(1), v.BackUp(2)
		second := faults.NewBucket()
		check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), second.Connect(nil), replicate.Options{}))
		// The source keeps little. The copy keeps everything.
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		marker := v.Names(object.Forgetting)[0]

		second.Pass(v.Bucket.Now().Sub(second.Now()))
		v.Bucket, v.Options.StateDir = second, t.TempDir()
		v.Reopen(nil)
		v.WantFiles(old, 1)
		hideBehindMarker(v, marker)
		v.WantFiles(old, 1)
	})
}

func TestAForgetMarkerThatARecoveryHasHiddenLetsNoPruneTakeAHiddenRevision(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
		old, _ := v.BackUp(1), v.BackUp(2)
		check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: 48 * time.Hour}))
		then := v.Bucket.Now()
		// The owner forgets by mistake. The lock keeps the revision, and a recovery takes the mistake back.
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
		marker := v.Names(object.Forgetting)[0]
		_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), then, v.Options, false)
		check.OK(err)
		v.Reopen(nil)
		v.Want(slices.Contains(v.IDs(), old) && !enginetest.RowIn(v.Look(), old).Forgotten, true)

		v.Bucket.Pass(72 * time.Hour)
		hideBehindMarker(v, marker)
		v.WantFiles(old, 1)
	})
}
