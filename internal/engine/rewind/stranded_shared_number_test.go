package rewind_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestTheLastRevisionStaysThoughTheOneForgottenForItSharedItsNumber(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.Intruder()
		v.BackUp(1)
		add := func(n uint64) {
			check.OK(os.WriteFile(filepath.Join(v.Source, fmt.Sprint(n)), enginetest.Contents(n), 0o600))
		}

		// Two backups overlap, and take one number. Only the later has file 3.
		var later string
		gate := enginetest.Before("put", object.Revision, func() {
			add(3)
			v.Bucket.Pass(time.Second)
			later = check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{PinFor: -1})).Revision.ID
		})
		process := check.Must(session.Open(v.Ctx, v.Bucket.Connect(gate), v.Options))
		add(2)
		earlier := check.Must(backup.Run(v.Ctx, process, v.Source, backup.Options{PinFor: -1})).Revision.ID
		v.Want(enginetest.RowIn(v.Look(), earlier).Sequence, enginetest.RowIn(v.Look(), later).Sequence)
		check.Must(forget.SetPin(v.Ctx, v.Vault, earlier, true))
		then := v.Bucket.Now()

		id := v.BackUp(1, 2, 3, 4)
		keepLast(v)
		v.Want(slices.Contains(v.IDs(), later), false)
		at := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		wantAfterGrace(v, at, id, 1, 2, 3, 4)
	})
}
