package rewind_test

import (
	"slices"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestARecoveryKeepsALaterPinThatOnlyItsSpareHolds(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 10)
	id, _ := v.BackUp(1), v.BackUp(2)
	then := v.Bucket.Now()
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
	v.Lose(v.Names(object.Pin)...)
	v.Want(v.Look().State.PinOf(id, v.Bucket.Now()) != nil, true)
	wantPinAfterRecovery(v, then, id)
}

func TestARecoveryKeepsALaterRewriteThatOnlyItsSpareHolds(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		v.BackUp(1, 9)
		then := v.Bucket.Now()
		check.Must(replay.Rewrite(v.Ctx, v.Vault, replay.RewriteOptions{Exclude: []string{"9"}}))
		id := v.IDs()[0]
		v.Lose(v.Names(object.Revision)...)
		v.WantFiles(id, 1)

		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		if !slices.Contains(v.IDs(), id) {
			v.T.Fatalf("the vault has the revisions %v and %d objects of contents, and lacks the rewrite %s", v.IDs(), len(v.ContentNames()), id)
		}
		v.WantFiles(id, 1)
	})
}

func TestARecoveryKeepsALaterIndexPackThatOnlyItsSpareHolds(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 10)
	v.BackUp(1, 9)
	then, earlier := v.Bucket.Now(), v.Names(object.IndexPack)
	check.Must(replay.Rewrite(v.Ctx, v.Vault, replay.RewriteOptions{Exclude: []string{"9"}}))
	v.Lose(slices.DeleteFunc(v.Names(object.IndexPack), func(name string) bool { return slices.Contains(earlier, name) })...)

	check.OK(recoverTo(v, then, nil))
	v.Reopen(nil)
	check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
	v.WantFiles(v.IDs()[0], 1)
}

func TestARecoveryLeavesNoFalseSpareToStopAPrune(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 10)
	id, intruder := v.BackUp(1), v.Intruder()
	then := v.Bucket.Now()
	pin := check.Must(intruder.Ledger.Judge.Marker(object.Pin, object.PinPrefix+id+"-"+ledger.NewID()+"-"+ledger.ByHand+"-0-"))
	for _, name := range []string{pin, object.RollPrefix + "99-log-" + ledger.NewID(), object.CondemnationPrefix + ledger.NewID()} {
		check.Put(v.Bucket.Connect(nil), object.SpareOf(name), []byte("junk"))
	}
	check.OK(keychange.ChangePassphrase(v.Ctx, v.Vault, enginetest.Passphrase)) // With a later key file come the later rolls.

	check.OK(recoverTo(v, then, nil))
	v.Reopen(nil)
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
}
