package cover_test

import (
	"bytes"
	"os"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/cover"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/object"
)

// Either job may fail or warn. If both report success, the revision has parity.
func TestABackupThatEndsAfterParityWasTurnedOnHasParity(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		check.OK(os.Mkdir(v.Source, 0o700))
		check.OK(os.WriteFile(v.Source+"/1", enginetest.Contents(1), 0o600))
		var turnedOn error
		v.Reopen(enginetest.Before("put", object.IndexPack, func() {
			turnedOn = cover.Set(v.Ctx, check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), v.Options)), 10)
		}))
		result, err := backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{})
		if err != nil || turnedOn != nil || len(v.Warnings) > 0 {
			v.T.Log(err, turnedOn, v.Warnings)
			return
		}

		v.Reopen(nil)
		check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{}))
		check.OK(os.RemoveAll(v.Source))
		name := v.ContentNames()[0]
		data := bytes.Clone(v.Bucket.Objects()[name])
		data[len(data)/2] ^= 1
		v.Bucket.Rot(name, data)
		v.T.Log("repair:", enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{})))
		v.WantFiles(result.Revision.ID, 1)
	})
}
