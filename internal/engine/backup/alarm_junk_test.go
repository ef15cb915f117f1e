package backup_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// A write-only key can give its revision the sequence number of another, and a lower id.
func TestJunkDoesNotTakeThePinOfTheRevisionBeforeAChange(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	check.OK(os.Mkdir(v.Source, 0o700))
	backUp := func(size int) backup.Result {
		v.Bucket.Pass(time.Hour)
		check.OK(os.WriteFile(filepath.Join(v.Source, "dump"), make([]byte, size), 0o600))
		return check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{}))
	}
	whole, w := backUp(200_000).Revision.ID, v.Intruder()
	row := enginetest.RowIn(w, whole)
	check.Must(w.Ledger.Commit(v.Ctx, w.Cache, &manifest.Revision{Folder: "photos", Key: "server", Sequence: row.Sequence}, ledger.IDRange{To: row.Number() - 1}))

	backUp(60_000)
	v.Want(backUp(15_000).MassChange, true)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
	v.Want(v.Look().State.Holds(row.RevisionName), true)
}
