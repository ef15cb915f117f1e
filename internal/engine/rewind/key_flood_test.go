package rewind_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// The versions of the key file are locked, as a bucket's default retention locks them, so the rekey cannot delete the flood before it.
func TestARecoveryKeepsAPinThatFollowsARekeyAmidAFloodOfKeyFiles(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	pinned := v.BackUp(1)
	v.BackUp(2)
	v.Intruder()
	at := v.Bucket.Now()
	v.Bucket.Pass(time.Hour)
	b, old := v.Bucket.Connect(nil), v.Bucket.Objects()[object.KeyFileName]
	flood := func() {
		for range 130 {
			check.OK(b.Put(v.Ctx, object.KeyFileName, old, backend.PutOptions{}))
		}
	}
	flood()
	for version, err := range b.(bucket.Versioned).Versions(v.Ctx, object.KeyFileName) {
		check.OK(err)
		check.OK(b.(bucket.Locker).SetLock(v.Ctx, version, bucket.Lock{Until: v.Bucket.Now().Add(30 * 24 * time.Hour)}))
	}
	check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
	check.Must(forget.SetPin(v.Ctx, v.Vault, pinned, true))
	flood()
	wantPinAfterRecovery(v, at, pinned)
}

// wantPinAfterRecovery goes back to a time, repairs, and checks that keep rules leave a revision that holds file 1.
func wantPinAfterRecovery(v *enginetest.Vault, at time.Time, pinned string) {
	v.T.Helper()
	v.Bucket.Pass(time.Hour)
	_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), at, v.Options, false)
	check.OK(err)
	v.Reopen(nil)
	check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
	if !slices.Contains(v.IDs(), pinned) {
		v.T.Fatal("keep rules have removed the revision that was pinned by hand")
	}
	v.WantFiles(pinned, 1)
}
