package replicate_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// recoverFromAHighNumber has an intruder claim a sequence number that backups honour and a recovery does not.
// It returns a copy that was made before the recovery, and the backup of file 5 that followed that.
func recoverFromAHighNumber(t *testing.T) (v *enginetest.Vault, second *faults.Bucket, newest string) {
	v, second = enginetest.New(t, keystore.Files, 0), faults.NewBucket()
	v.BackUp(1)
	intruder := v.Intruder()
	v.Bucket.Pass(time.Minute)
	before := v.Bucket.Now()
	v.Bucket.Pass(time.Minute)
	row := check.Must(intruder.Ledger.Commit(v.Ctx, intruder.Cache,
		&manifest.Revision{Folder: "photos", Key: "server", Time: v.Bucket.Now(), Sequence: 1 << 41}, ledger.AnyID))
	check.OK(intruder.Ledger.Confirm(v.Ctx, row))
	v.BackUp(1, 2)
	v.BackUp(1, 2, 3)
	check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), second.Connect(nil), replicate.Options{}))

	_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), before, v.Options, false)
	check.OK(err)
	v.Reopen(nil)
	return v, second, v.BackUp(1, 2, 3, 5)
}

func wantNewestKept(v *enginetest.Vault, newest string) {
	v.T.Helper()
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 2}, Unattended: true}))
	if !slices.Contains(v.IDs(), newest) {
		v.T.Fatalf("keep rules have forgotten the newest backup %s, and kept %v (warnings: %v)", newest, v.IDs(), v.Warnings)
	}
	v.WantFiles(newest, 5)
}

func TestAHighSequenceNumberCostsACopyNoBackupFromAfterTheRecovery(t *testing.T) {
	v, second, newest := recoverFromAHighNumber(t)
	second.Pass(v.Bucket.Now().Sub(second.Now()))
	check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), second.Connect(nil), replicate.Options{Target: v.Options.Report}))
	v.Bucket, v.Options.StateDir = second, t.TempDir()
	v.Reopen(nil)
	check.Must(verify.Run(v.Ctx, v.Vault, verify.Options{Data: 1}))
	wantNewestKept(v, newest)
}
