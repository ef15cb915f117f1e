package backup_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// A backup is cut off between a pack of the index and its spare. The next one takes a large file's list of pieces from that pack.
func TestParityCoversTheListOfAResumedFile(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 10)
	v.Options.CacheDir = t.TempDir()
	check.OK(os.Mkdir(v.Source, 0o700))
	image := filepath.Join(v.Source, "image")
	check.OK(os.WriteFile(image, nil, 0o600))
	check.OK(os.Truncate(image, 65*crypt.MaxBlockSize))
	run := func() (backup.Result, error) {
		v.Bucket.Pass(time.Hour)
		return backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{})
	}

	v.Reopen(func(op faults.Op, send func() error) error {
		if op.Kind == "put" && strings.HasPrefix(op.Name, object.SpareOf(object.IndexPrefix)) {
			return errors.New("the line is down")
		}
		return send()
	})
	v.Want(enginetest.ErrorOf(run()) != nil, true)
	left := v.Names(object.IndexPack)
	v.Want(len(left), 1)

	v.Reopen(nil)
	id := check.Must(run()).Revision.ID
	check.Must(verify.Run(v.Ctx, v.Vault, verify.Options{Data: 1}))

	// One bit rots, and the machine is gone.
	rotten := slices.Clone(v.Bucket.Objects()[left[0]])
	rotten[40] ^= 1
	v.Bucket.Rot(left[0], rotten)
	check.OK(os.RemoveAll(v.Source))
	v.Options.CacheDir = ""
	v.Reopen(nil)
	_, _ = repair.Run(v.Ctx, v.Vault, repair.Options{}) // It may report damage.

	w := v.Look()
	if err := w.Read(v.Ctx, check.Must(w.Load(v.Ctx, enginetest.RowIn(w, id))), v.Entry(id, "image"), io.Discard); err != nil {
		t.Fatalf("the resumed file cannot be restored: %v", err)
	}
}
