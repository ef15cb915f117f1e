package rewind_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestTheLastRevisionStaysThoughJunkHasTheNumberOfOneThatAForgetTookDuringTheRecovery(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.Intruder()
		first := v.BackUp(1)
		then, id := v.Bucket.Now(), v.BackUp(2)
		undo := v.Bucket.Now()
		junk := enginetest.RowIn(v.Look(), first).RevisionName
		junk.ID = "0123456789abcdef"
		check.Put(v.Bucket.Connect(nil), junk.Name(), []byte("junk"))

		v.Reopen(enginetest.Before("delete", object.Revision, func() { check.OK(recoverTo(v, then, nil)) }))
		keepLast(v)
		wantAfterGrace(v, undo, id, 2)
	})
}
