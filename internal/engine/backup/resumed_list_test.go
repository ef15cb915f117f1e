package backup_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// A backup lists the index before it takes its lease. A prune in between deletes the page
// with a large file's list of pieces, which only an interrupted run's journal names.
func TestAResumedFileDoesNotRestOnAListThatAPruneHasDeleted(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	elsewhere := v.Options
	elsewhere.StateDir, v.Options.CacheDir = t.TempDir(), t.TempDir()
	v.Reopen(nil)
	check.OK(os.Mkdir(v.Source, 0o700))
	addImage := func(name string, chunks int64) {
		path := filepath.Join(v.Source, name)
		check.OK(os.WriteFile(path, nil, 0o600))
		check.OK(os.Truncate(path, chunks*crypt.MaxBlockSize))
	}
	run := func() (backup.Result, error) {
		v.Bucket.Pass(time.Hour)
		return backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{})
	}
	addImage("a", 1)
	check.Must(run())

	// This file has only pieces that are in use already. Its backup is cut off just before the commit.
	addImage("b", 65)
	v.Reopen(func(op faults.Op, send func() error) error {
		if op.Kind == "put" && object.KindOf(op.Name) == object.Revision {
			return errors.New("the line is down")
		}
		return send()
	})
	v.Want(enginetest.ErrorOf(run()) != nil, true)

	other := check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), elsewhere))
	v.Reopen(enginetest.Before("put", object.Lease, func() { check.Must(prune.Run(v.Ctx, other, prune.Options{})) }))
	id := check.Must(run()).Revision.ID

	v.Options = elsewhere // This machine has no copy of the page.
	v.Reopen(nil)
	w := v.Look()
	if err := w.Read(v.Ctx, check.Must(w.Load(v.Ctx, enginetest.RowIn(w, id))), v.Entry(id, "b"), io.Discard); err != nil {
		t.Fatalf("the resumed file cannot be restored: %v", err)
	}
}
