package rewind_test

import (
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

func TestTheLastRevisionStaysThoughAnotherKeyHasOneInItsFolder(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		first := v.BackUp(1)
		intruder := v.Intruder()
		w := v.Look()
		old := check.Must(w.Load(v.Ctx, enginetest.RowIn(w, first)))
		intruder = check.Must(session.NewView(v.Ctx, intruder.Parts, false))
		defer intruder.Close()
		v.Forge(intruder, manifest.Revision{Folder: old.Folder, Host: old.Host, Origin: old.Origin, Sequence: old.Sequence + 1, Parent: first})
		v.Bucket.Pass(time.Minute)
		then := v.Bucket.Now()

		// Keep rules drop the first revision in favour of this one, and not of the intruder's.
		id := v.BackUp(1, 2)
		keepLast(v)
		v.Want(len(v.IDs()), 2)
		at := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		wantAfterGrace(v, at, id, 1, 2)
	})
}
