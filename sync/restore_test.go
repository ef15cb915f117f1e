package sync_test

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/sync"
)

func (w *world) names(dir string) string {
	snapshot, err := testtree.Snapshot(dir)
	w.ok(err)
	return strings.Join(slices.Sorted(maps.Keys(snapshot))[1:], " ")
}

func TestRestoreSelects(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		w.write("kittens/a.jpg", "kittens/b.txt", "dogs/c.txt", "dogs/deep/d.jpg")
		w.backup()
		for want, opt := range map[string]sync.RestoreOptions{
			"kittens kittens/a.jpg kittens/b.txt": {Paths: []string{"photos/kittens/"}},
			"a.jpg c.txt":                         {Paths: []string{filepath.Join(w.source, "kittens/a.jpg"), "photos/dogs/c.txt"}},
			"dogs dogs/c.txt dogs/deep":           {Paths: []string{"photos/dogs"}, Exclude: []string{"*.jpg"}},
			"photos photos/dogs photos/dogs/deep photos/dogs/deep/d.jpg": {Include: []string{"d.jpg"}},
		} {
			opt.To = w.TempDir()
			_, err := w.Restore(w.ctx, opt)
			w.ok(err)
			w.equal(w.names(opt.To), want)
		}
		for typed, advice := range map[string]string{"photos/kitens/a.jpg": "photos/kittens/a.jpg?", "fotos": "photos"} {
			_, err := w.Restore(w.ctx, sync.RestoreOptions{Paths: []string{typed}, To: w.path("none")})
			if w.is(err, fs.ErrNotExist); !strings.Contains(hint.Of(err), advice) {
				w.Fatalf("%s: the hint is %q", typed, hint.Of(err))
			}
		}
	})
}

func TestRestoreInPlace(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		w.write(".quireignore: *.tmp", "kept: old", "gone", "excluded.log", "old.tmp")
		_, err := w.Backup(w.ctx, w.source, sync.BackupOptions{Exclude: []string{"*.log"}})
		w.ok(err)
		w.ok(errors.Join(os.Remove(filepath.Join(w.source, "gone")), os.Remove(filepath.Join(w.source, "kept"))))
		w.write("kept: new", "extra/file", "extra/new.tmp", "new.log")

		result, err := w.Restore(w.ctx, sync.RestoreOptions{InPlace: true})
		w.is(err, sync.ErrIncomplete)
		w.equal([]any{result.FilesRestored, result.FilesKept, w.problems}, []any{1, 1, []string{"photos/kept"}})

		_, err = w.Restore(w.ctx, sync.RestoreOptions{InPlace: true, Overwrite: true, Delete: true})
		w.ok(err)
		w.equal(w.names(w.source), ".quireignore excluded.log extra extra/new.tmp gone kept new.log old.tmp")
	})
}

func TestRestoreInPlaceFollowsNoLinkBelowTheFolder(t *testing.T) {
	w := newWorld(t, sync.Files)
	w.write("dir/file")
	w.backup()
	w.ok(errors.Join(os.RemoveAll(filepath.Join(w.source, "dir")), os.Mkdir(w.path("outside"), 0o755)))
	w.write("dir -> ../outside")
	if _, err := w.Restore(w.ctx, sync.RestoreOptions{Paths: []string{"photos/dir/file"}, InPlace: true, Overwrite: true}); err == nil {
		t.Fatal("it was restored")
	}
	w.equal(w.names(w.path("outside")), "")
}

func TestDamageCostsOnlyWhatItTouches(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		w.writeRandom("large", 1, 2<<20)
		w.write("small")
		w.backup()
		w.rot(contents, 1)
		_, err := w.Restore(w.ctx, sync.RestoreOptions{To: w.path("out")})
		w.is(err, sync.ErrDamaged)
		w.equal([]any{w.problems, w.names(w.path("out"))}, []any{[]string{"photos/large"}, "photos photos/small"})
	})
}

func TestALostIndexPageCostsOnlyItsEntries(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		for i := range 150 {
			w.write(strconv.Itoa(i))
		}
		files := w.backup().FilesNew
		w.rot(under(".quire/index/"), 1)
		w.newMachine()
		result, err := w.Restore(w.ctx, sync.RestoreOptions{To: w.path("out")})
		if w.is(err, sync.ErrDamaged); result.FilesRestored == 0 || result.FilesRestored >= files {
			w.Fatalf("restored %d of %d", result.FilesRestored, files)
		}
		w.backup()
		w.newMachine()
		w.restoresAs("", w.snapshot())
	})
}
