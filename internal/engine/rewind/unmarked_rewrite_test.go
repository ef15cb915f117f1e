package rewind_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/engine/retain"
	"github.com/quire-backup/quire/internal/engine/rewind"
)

func TestARecoveryToOlderKeysKeepsARewriteThoughAPruneHasDroppedItsMarker(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		// The lock keeps the first key file through the rekey.
		v.BackUp(3)
		check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: 48 * time.Hour}))
		v.BackUp(1, 9)
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)

		old := v.Options
		check.Must(keychange.Rekey(v.Ctx, v.Vault, "new"))
		v.Options.Passphrase = "new"
		check.Must(replay.Rewrite(v.Ctx, v.Vault, replay.RewriteOptions{Exclude: []string{"9"}}))
		id := v.IDs()[1]
		v.BackUp(2)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		v.WantFiles(id, 1)

		undo := v.Bucket.Now()
		v.Warnings, old.StateDir = nil, t.TempDir()
		if _, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), then, old, false); err != nil {
			t.Log("refused:", err)
			check.OK(recoverTo(v, then, nil))
		} else {
			v.Options = old
		}
		v.Reopen(nil)
		t.Log("current after the recovery:", slices.Contains(v.IDs(), id), v.Warnings)
		v.Bucket.Pass(31 * 24 * time.Hour)
		_, err := prune.Run(v.Ctx, v.Vault, prune.Options{})
		t.Log("prune:", err, v.Warnings)
		v.Options.Passphrase = "new"
		wantFilesAsOf(v, undo, id, 1)
	})
}
