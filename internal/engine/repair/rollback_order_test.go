package repair_test

import (
	"slices"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/replicate"
)

// backUpAfterARollback returns a copy with three revisions that v has lost to a rollback, and the backup that accepted the rollback.
func backUpAfterARollback(v *enginetest.Vault) (second *faults.Bucket, newest string) {
	v.BackUp(1)
	older := v.Bucket.Clone()
	v.BackUp(1, 2)
	v.BackUp(1, 2, 3)
	v.BackUp(1, 2, 3, 4)
	second = faults.NewBucket()
	check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), second.Connect(nil), replicate.Options{}))

	for name := range v.Bucket.Objects() {
		if _, had := older.Objects()[name]; !had {
			v.Lose(name)
		}
	}
	v.Options.AcceptRollback = true
	v.Reopen(nil)
	newest = v.BackUp(1, 2, 3, 4, 5)
	v.Options.AcceptRollback = false
	v.Reopen(nil)
	return second, newest
}

func wantKeptAmongTheLastTwo(v *enginetest.Vault, newest string) {
	v.T.Helper()
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 2}, Unattended: true}))
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	if !slices.Contains(v.IDs(), newest) {
		v.T.Fatalf("keep rules have forgotten the newest backup %s, and kept %v (warnings: %v)", newest, v.IDs(), v.Warnings)
	}
	v.WantFiles(newest, 5)
}

func TestRevisionsThatComeBackAfterARollbackDisplaceNoLaterBackup(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		second, newest := backUpAfterARollback(v)
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{From: second.Connect(nil)}))
		wantKeptAmongTheLastTwo(v, newest)
	})
}

func TestACopyKeepsTheBackupThatFollowsARollbackOfItsSource(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		second, newest := backUpAfterARollback(v)
		check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), second.Connect(nil), replicate.Options{Target: v.Options.Report}))
		v.Bucket, v.Options.StateDir = second, v.T.TempDir()
		v.Reopen(nil)
		wantKeptAmongTheLastTwo(v, newest)
	})
}
