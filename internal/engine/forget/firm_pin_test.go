package forget_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
)

// wantPinHolds runs keep rules under which only a pin keeps the revision, which has file 1. They may refuse.
func wantPinHolds(v *enginetest.Vault, id string) {
	v.T.Helper()
	_, err := forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}})
	if !slices.Contains(v.IDs(), id) {
		v.T.Fatalf("keep rules have deleted the pinned revision %s, with the error %v", id, err)
	}
	v.WantFiles(id, 1)
}

func TestAPinHoldsThoughAnEarlierUnpinWasHiddenWhileItWasSet(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
	id, _ := v.BackUp(1), v.BackUp(2)
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, false))

	unpin := v.Names(object.Unpin)[0]
	v.Hide(unpin)
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
	check.Put(v.Bucket.Connect(nil), unpin, nil)
	wantPinHolds(v, id)
}

func TestAPinHoldsThoughAnUnpinThatARecoveryHasHiddenIsPutBack(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
	id, _ := v.BackUp(1), v.BackUp(2)
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
	then := v.Bucket.Now()
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, false))
	unpin := v.Names(object.Unpin)[0]
	_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), then, v.Options, false)
	check.OK(err)
	v.Reopen(nil)
	v.Want(v.Look().State.PinOf(id, v.Bucket.Now()) != nil, true)

	check.Put(v.Bucket.Connect(nil), unpin, nil)
	wantPinHolds(v, id)
}

func TestAPinOutlastsARecoveryThoughAnIntruderHadPlantedTheSpareOfOne(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 10)
	id, _ := v.BackUp(1), v.BackUp(2)
	intruder := v.Intruder()
	then := v.Bucket.Now()
	name := check.Must(intruder.Ledger.Judge.Marker(object.Pin, object.PinPrefix+id+"-"+ledger.NewID()+"-"+ledger.ByHand+"-0-"))
	empty := v.Bucket.Objects()[object.SpareOf(v.Names(object.Confirmation)[0])] // Every marker's spare has the same bytes.
	check.Put(v.Bucket.Connect(nil), object.SpareOf(name), empty)

	v.Bucket.Pass(time.Hour)
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
	_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), then, v.Options, false)
	check.OK(err)
	v.Reopen(nil)
	wantPinHolds(v, id)
}

func TestAPinThatWasSetOnACopyOutlastsAnUnpinOfItsSource(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	id, _ := v.BackUp(1), v.BackUp(2)
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
	second := *v
	second.Bucket, second.Options.StateDir = faults.NewBucket(), t.TempDir()
	send := func() {
		check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), second.Bucket.Connect(nil), replicate.Options{}))
		second.Reopen(nil)
	}
	send()

	check.Must(forget.SetPin(v.Ctx, second.Vault, id, true))
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, false))
	send()
	wantPinHolds(&second, id)
}
