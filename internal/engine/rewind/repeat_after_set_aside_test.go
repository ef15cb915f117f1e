package rewind_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestARepeatDisplacesNothingThoughARevisionThatWasSetAsideIsPutBackBeforeIt(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.Intruder()
		id, last := v.BackUp(1), v.BackUp(2)
		then := v.Bucket.Now()
		backUp := func() string {
			v.Bucket.Pass(time.Hour)
			return check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{PinFor: -1})).Revision.ID
		}
		file := filepath.Join(v.Source, "2")
		check.OK(os.Chmod(file, 0o400))
		aside := backUp()
		check.OK(os.Chmod(file, 0o600))
		log, loot := v.Names(object.Revision, object.Confirmation), v.Bucket.Objects()
		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		for _, name := range log {
			if object.Parse(name).Revision.ID == aside {
				check.Put(v.Bucket.Connect(nil), name, loot[name])
			}
		}
		repeat, w := backUp(), v.Look()
		entries := func(id string) manifest.Tree { return check.Must(w.Load(v.Ctx, enginetest.RowIn(w, id))).Entries }
		for pair, err := range manifest.Diff(v.Ctx, w.Pages, entries(last), entries(repeat)) {
			v.T.Fatalf("the backup is no repeat: %v, %v", pair, err)
		}
		_, err := forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 2}})
		if !slices.Contains(v.IDs(), id) {
			v.T.Fatalf("a repeat has displaced %s (forget: %v)", id, err)
		}
	})
}
