package sync_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/sync"
)

func TestAnUnchangedBackupReadsAndWritesNothing(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		w.write("a", "b/c")
		first := w.backup()
		w.ok(w.open())
		again := w.backup()
		w.equal([]any{again.Changed, again.BytesRead, again.FilesUnchanged, again.Revision.ID}, []any{false, 0, 2, first.Revision.ID})
		w.equal([]int64{w.Traffic().BytesUploaded, w.Traffic().Requests}, []int64{0, 4})
	})
}

func TestContentsAreNotUploadedTwice(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		w.writeRandom("small", 1, 3000)
		w.writeRandom("dir/large", 2, 5<<20)
		w.backup()
		at, stored := func(name string) string { return filepath.Join(w.source, name) }, w.size(contents)
		for name, change := range map[string]func() error{
			"touch":      func() error { return os.Chtimes(at("small"), time.Time{}, time.Unix(5, 0)) },
			"chmod":      func() error { return os.Chmod(at("small"), 0o600) },
			"move":       func() error { return os.Rename(at("dir"), at("renamed")) },
			"lose cache": func() error { return os.RemoveAll(w.path("cache")) },
		} {
			w.ok(change())
			if w.backup(); w.size(contents) != stored {
				w.Fatalf("%s uploaded contents", name)
			}
		}
		other := w.path("other")
		w.ok(errors.Join(os.Mkdir(other, 0o755), os.Rename(at("renamed"), filepath.Join(other, "dir"))))
		w.backup()
		_, err := w.Backup(w.ctx, other, sync.BackupOptions{})
		w.ok(err)
		w.forget(sync.ForgetOptions{Keep: sync.Retention{Last: 1}})
		w.prune()
		w.equal(w.size(contents), stored)
		w.verifies()
	})
}

func TestAnEditThatKeepsSizeAndTimeIsNoticed(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		path := filepath.Join(w.source, "a")
		for _, text := range []string{"old", "new"} {
			w.ok(os.MkdirAll(w.source, 0o755))
			w.ok(errors.Join(os.WriteFile(path, []byte(text), 0o644), os.Chtimes(path, time.Time{}, time.Unix(7, 0))))
			w.backup()
		}
		got, err := w.cat("", path)
		w.equal([]any{got, err}, []any{"new", nil})
	})
}

func TestBackupGuards(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		refused := func(source string, opt sync.BackupOptions, advice string) {
			w.Helper()
			if _, err := w.Backup(w.ctx, source, opt); err == nil || !strings.Contains(err.Error()+hint.Of(err), advice) {
				w.Fatalf("got %v, want a refusal with %q", err, advice)
			}
		}
		refused(w.source, sync.BackupOptions{}, "cannot read")
		w.write("a", "b", "c", "d", "e", "f")
		w.backup()
		refused(w.source, sync.BackupOptions{As: "a/b"}, "one element")
		w.ok(testtree.Write(w.dir, "elsewhere/photos/x"))
		refused(w.path("elsewhere/photos"), sync.BackupOptions{}, "--as")
		w.ok(errors.Join(os.RemoveAll(w.source), os.Mkdir(w.source, 0o755)))
		refused(w.source, sync.BackupOptions{}, "--allow-empty")
		result, err := w.Backup(w.ctx, w.source, sync.BackupOptions{AllowEmpty: true})
		w.equal([]any{result.FilesRemoved, result.MassChange, err}, []any{6, true, nil})
		_, err = w.Backup(w.ctx, w.path("elsewhere/photos"), sync.BackupOptions{As: "photos"})
		w.ok(err)
	})
}

func TestTheVaultAndTheCacheAreLeftOut(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		w.write("a")
		_, err := w.Backup(w.ctx, w.dir, sync.BackupOptions{As: "all"})
		w.ok(err)
		for _, name := range []string{"vault", "cache"} {
			_, err := w.view().Stat(w.ctx, "", "all/"+name)
			w.is(err, fs.ErrNotExist)
		}
	})
}

func TestWhereAVaultIsCreated(t *testing.T) {
	w := newWorld(t, sync.Files)
	_, err := sync.Create(w.ctx, w.backend(w.vault), w.options())
	w.is(err, sync.ErrExists)
	w.ok(os.RemoveAll(w.vault))
	_, err = sync.OpenOrCreate(w.ctx, w.backend(w.vault), w.options())
	w.is(err, sync.ErrNoVault)
	w.write("a")
	if _, err = sync.OpenOrCreate(w.ctx, w.backend(w.source), sync.Options{Passphrase: "x"}); err == nil || !strings.Contains(err.Error(), "other things") {
		t.Fatalf("got %v", err)
	}
	w.ok(testtree.Write(w.vault, ".DS_Store", "lost+found/"))
	_, err = sync.Create(w.ctx, w.backend(w.vault), w.options())
	w.ok(err)
}

func TestStreams(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		dump := w.writeRandom("dump", 1, 6<<20)
		failure := errors.New("the dump failed")
		_, err := w.BackupStream(w.ctx, "db.sql", io.MultiReader(bytes.NewReader(dump), iotest.ErrReader(failure)), sync.BackupOptions{})
		w.is(err, failure)
		_, err = w.cat("", "db.sql")
		w.is(err, fs.ErrNotExist)
		for _, changed := range []bool{true, false} {
			result, err := w.BackupStream(w.ctx, "db.sql", bytes.NewReader(dump), sync.BackupOptions{})
			w.equal([]any{result.Changed, err}, []any{changed, nil})
		}
		got, err := w.cat("", "db.sql")
		w.equal([]any{got == string(dump), err}, []any{true, nil})
		_, err = w.BackupStream(w.ctx, "db.sql", strings.NewReader(""), sync.BackupOptions{})
		w.equal(hint.Of(err), "did the program that writes it fail? If it is meant to be empty, back it up once with --allow-empty")
	})
}

func TestALongListOfPiecesSurvivesEditsAndPrunes(t *testing.T) {
	w := newWorld(t, sync.Packs)
	size := 90 << 20 // More pieces than an entry holds itself.
	if testing.Short() {
		size = 9 << 20
	}
	data := w.writeRandom("image", 1, size)
	w.backup()
	before := w.size(under(""))
	w.ok(os.WriteFile(filepath.Join(w.source, "image"), slices.Insert(data, len(data)/2, make([]byte, 100)...), 0o644))
	w.backup()
	if grown := w.size(under("")) - before; grown > 9<<20 {
		t.Fatalf("100 bytes cost %d", grown)
	}
	w.forget(sync.ForgetOptions{Keep: sync.Retention{Last: 1}})
	w.prune()
	w.newMachine()
	w.restoresAs("", w.snapshot())
}

func TestAnUnreadableFileKeepsItsLastGoodVersion(t *testing.T) {
	if here, err := testtree.Unprivileged(t.Name()); !here {
		if err != nil {
			t.Fatal(err)
		}
		return
	}
	inBothLayouts(t, func(w *world) {
		w.write("file: one", "dir/inner: two", "other")
		w.backup()
		w.ok(errors.Join(os.Chmod(filepath.Join(w.source, "file"), 0), os.Chmod(filepath.Join(w.source, "dir"), 0)))
		result, err := w.Backup(w.ctx, w.source, sync.BackupOptions{})
		w.is(err, sync.ErrIncomplete)
		slices.Sort(w.problems)
		w.equal(w.problems, []string{w.source + "/dir", w.source + "/file"})
		for path, want := range map[string]string{"photos/file": "one", "photos/dir/inner": "two"} {
			got, err := w.cat(result.Revision.ID, path)
			w.equal(fmt.Sprint(got, err), fmt.Sprint(want, nil))
		}
	})
}
