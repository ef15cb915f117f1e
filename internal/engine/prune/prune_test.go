package prune_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/deletion"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/transfer/filestore"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/tuning"
)

func withWaste(v *enginetest.Vault) (kept string) {
	old, kept := v.BackUp(1, 2), v.BackUp(2, 3)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{old}}))
	return kept
}

func TestADryRunForetellsThePruneAndChangesNothing(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		kept := withWaste(v)
		var foretold deletion.Freed
		v.WantUnchanged(func() { foretold = check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{DryRun: true})) })
		done := check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		v.Want([]any{done.ObjectsDeleted > 0, done.ObjectsDeleted, done.PacksRewritten}, []any{true, foretold.ObjectsDeleted, foretold.PacksRewritten})
		v.WantFiles(kept, 2, 3)
		v.Want(check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{})), deletion.Freed{})
	})
}

func TestWhatARunningJobMayAdoptWaits(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		withWaste(v)
		running := session.NewLease(v.Ctx, v.Look(), nil)
		check.OK(running.Need(v.Ctx))
		done := check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		v.Want([]any{done.ObjectsDeleted, done.BytesWaiting > 0}, []any{0, true})
		running.Release()
		v.Want(check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{})).ObjectsDeleted > 0, true)
	})
}

// In a directory, an object is written under a temporary name. Some jobs have no lease, or are writing that very lease.
func TestAPruneLeavesTheTemporaryFilesOfRunningJobs(t *testing.T) {
	v, dir := enginetest.New(t, keystore.Packs, 0), t.TempDir()
	disk := check.Must(local.Open(dir))
	defer disk.Close()
	onDisk := check.Must(session.Create(v.Ctx, disk, session.Options{Passphrase: enginetest.Passphrase, Layout: keystore.Packs}))
	id := ledger.NewID()
	pack := object.ContentPrefix + id[:2] + "/" + id + id
	unfinished := func(name string, age time.Duration) string {
		path := filepath.Join(dir, filepath.FromSlash(filestore.TempName(name)))
		check.OK(os.MkdirAll(filepath.Dir(path), 0o700))
		check.OK(os.WriteFile(path, []byte("half"), 0o600))
		check.OK(os.Chtimes(path, time.Time{}, time.Now().Add(-age)))
		return path
	}
	wantAfterPrune := func(stays map[string]bool) {
		t.Helper()
		check.Must(prune.Run(v.Ctx, onDisk, prune.Options{}))
		for path, want := range stays {
			if _, err := os.Stat(path); (err == nil) != want {
				t.Errorf("%s: got %v", path, err)
			}
		}
	}
	stays := map[string]bool{unfinished(pack, time.Minute): false}
	for _, name := range []string{object.LeasePrefix + id + "-0", object.KeyFileName, object.KeysPrefix + "2-" + id + id, object.RollPrefix + "2-log-" + id, object.CondemnationPrefix + id} {
		stays[unfinished(name, time.Minute)], stays[unfinished(name, time.Hour)] = true, false
	}
	wantAfterPrune(stays)

	check.OK(onDisk.NewLedger().Condemn(v.Ctx, new(ledger.Condemnation))) // Another prune, which is rewriting packs.
	wantAfterPrune(map[string]bool{unfinished(pack, time.Minute): true})
}

func TestAFullStoreIsNotBlamedOnARunningJob(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		kept := withWaste(v)
		v.Tuning.PackSize = tuning.Standard().PackSize
		v.Ctx = tuning.With(v.Ctx, v.Tuning)
		v.Reopen(func(op faults.Op, do func() error) error {
			if op.Kind == "put" && object.KindOf(op.Name) == object.ParityRows {
				return backend.ErrFull
			}
			return do()
		})
		done, err := prune.Run(v.Ctx, v.Vault, prune.Options{})
		v.Want(done.BytesWaiting, 0)
		room := v.WantRemedy(errors.Join(append([]error{err}, v.Warnings...)...), report.FreeRoomOrDropParity)[0]
		v.Want(room == "50 MiB" || room == "51 MiB", true)
		v.WantFiles(kept, 2, 3)
	})
}

func TestALostObjectKeepsItsParityWhileABackupMayCarryItOver(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 10)
	parent := v.BackUp(1)
	v.Lose(v.ContentNames()...)
	other := check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), v.Options))
	v.Reopen(enginetest.Before("put", object.Revision, func() {
		check.Must(forget.Run(v.Ctx, other, forget.Options{Revisions: []string{parent}}))
		check.Must(prune.Run(v.Ctx, other, prune.Options{}))
	}))
	v.WantFiles(v.BackUp(1, 2), 1, 2)
}
