package rewind_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestARecoveryToTheMiddleOfARekeyKeepsItsKeyFile(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
	id := v.BackUp(1)
	v.Options.StateDir = ""
	var middle time.Time
	v.Reopen(func(op faults.Op, do func() error) error {
		switch {
		case op.Name != object.KeyFileName:
		case op.Kind == "put":
			middle = v.Bucket.Now()
			v.Bucket.Pass(time.Second)
		case op.Kind == "versions" && !middle.IsZero(): // The rekey is about to delete the old key file.
			_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), middle, v.Options, false)
			middle = time.Time{}
			check.OK(err)
		}
		return do()
	})
	check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
	v.Reopen(nil)
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.WantFiles(id, 1)
}

func TestAMachineThatHasSeenOnlyTheSpareOfJunkFindsNoRollback(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 10)
	id := v.BackUp(1)
	junk := enginetest.RowIn(v.Look(), id).RevisionName
	intrusion := v.Bucket.Now()
	v.Bucket.Pass(time.Second)
	junk.Folder, junk.ID = junk.Origin, "0123456789abcdef"
	check.OK(v.Bucket.Connect(nil).Put(v.Ctx, object.SpareOf(junk.Name()), nil, backend.PutOptions{}))
	w := v.Look()
	check.OK(w.Ledger.Confirm(v.Ctx, enginetest.RowIn(w, junk.ID)))
	v.BackUp(2)

	elsewhere := v.Options
	elsewhere.StateDir = ""
	_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), intrusion, elsewhere, false)
	check.OK(err)
	v.Reopen(nil)
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
}

func TestARecoveryPassesOverTheKeyFileOfARekeyThatLost(t *testing.T) {
	for _, signed := range []bool{false, true} {
		v := enginetest.New(t, keystore.Files, 0)
		if v.Options.StateDir = ""; signed {
			v.Intruder()
		}
		v.Reopen(nil)
		winner := v.Vault
		v.Reopen(enginetest.Before("put", object.KeyFile, func() { check.Must(keychange.Rekey(v.Ctx, winner, "")) }))
		v.WantError(enginetest.ErrorOf(keychange.Rekey(v.Ctx, v.Vault, "")), keystore.ErrCrossed)
		v.Reopen(nil)
		id, then := v.BackUp(1), v.Bucket.Now()
		v.Bucket.Pass(time.Second)
		check.OK(keychange.ChangePassphrase(v.Ctx, v.Vault, enginetest.Passphrase))

		_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), then, v.Options, false)
		check.OK(err)
		v.Reopen(nil)
		v.WantFiles(id, 1)
	}
}

func TestARecoveryIsUnfinishedIfWhatItHidIsPutBack(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	id, then := v.BackUp(1), v.Bucket.Now()
	v.Bucket.Pass(time.Second)
	marker := enginetest.RowIn(v.Look(), id).Name() + object.ForgettingSuffix + "0123456789abcdef01234567"
	check.Put(v.Store, marker, nil)
	gate := enginetest.Before("put", object.RecoveryDate, func() { check.Put(v.Store, marker, nil) })
	_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(gate), then, v.Options, false)
	v.Want(strings.Contains(fmt.Sprint(err), "someone stored "+marker), true)
}

func TestAPruneThatSleptThroughARecoveryMovesNothingOfWhatWasSetAside(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	v.BackUp(1, 2, 3)
	then := v.Bucket.Now()
	v.BackUp(1)
	setAside, arrived := v.IDs()[1], v.Bucket.Now()
	keepLast(v)
	v.Options.StateDir = ""
	v.Reopen(enginetest.Before("put", object.ContentPack, func() { check.OK(recoverTo(v, then, nil)) }))
	for range 3 {
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{Thorough: true}))
	}
	v.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), arrived, v.Options))
	v.WantFiles(setAside, 1)
}

func TestARecoveryChangesNothingIfTheKeysChangeWhileItPlans(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	id, then := v.BackUp(1), v.Bucket.Now()
	v.BackUp(2)
	gate := enginetest.Before("get", object.Revision, func() { check.OK(keychange.ChangePassphrase(v.Ctx, v.Vault, "another")) })
	v.Want(strings.HasPrefix(fmt.Sprint(recoverTo(v, then, gate)), "nothing was changed"), true)
	v.Options.Passphrase = "another"
	check.OK(recoverTo(v, then, nil))
	v.Reopen(nil)
	v.Want(v.IDs(), []string{id})
}
