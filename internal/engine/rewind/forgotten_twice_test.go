package rewind_test

import (
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/retain"
	"github.com/quire-backup/quire/internal/vault/keystore"
)

func TestARecoveryKeepsAForgettingThatWasUndoneAndDoneAgain(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	v.BackUp(1)
	kept := v.BackUp(2)
	check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: 24 * time.Hour}))
	for range 2 { // The lock holds only the first time.
		then := v.Bucket.Now()
		keepLast(v)
		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		v.Bucket.Pass(48 * time.Hour)
	}
	v.Want(v.IDs(), []string{kept})
}
