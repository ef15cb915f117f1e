package rewind_test

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/session"
)

func TestTheLastRevisionStaysThoughAnotherMachineBacksUpASourceOfTheSameName(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		source := filepath.Join(t.TempDir(), "photos")
		check.OK(testtree.Write(source, "other"))
		options := session.Options{Passphrase: enginetest.Passphrase, StateDir: t.TempDir()}
		backUpLaptop := func() {
			v.Bucket.Pass(time.Hour)
			laptop := check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), options))
			result, err := backup.Run(v.Ctx, laptop, source, backup.Options{Host: "laptop", PinFor: -1})
			v.T.Log("the laptop's backup:", result.Revision.Folder, err)
		}
		v.Intruder()
		v.BackUp(1)
		backUpLaptop()
		then, id := v.Bucket.Now(), v.BackUp(1, 2)
		keepLast(v)
		at := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		backUpLaptop()
		wantAfterGrace(v, at, id, 1, 2)
	})
}
