package sync_test

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/sync"
)

func (w *world) copyIsRefusedAsDamaged() {
	w.Helper()
	_, err := sync.Copy(w.ctx, w.backend(w.vault), w.backend(w.path("copy")), sync.CopyOptions{From: "source", To: "target"})
	w.is(err, sync.ErrDamaged)
	w.equal(strings.HasSuffix(hint.Of(err), " source"), true)
}

func TestCopyKeepsWhatWasOverwrittenInTheSource(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		want := twoRevisions(w)
		w.copyTo("copy")
		paths, _ := w.objects(func(name string) bool { return contents(name) || under(".quire/index")(name) })
		for _, path := range paths {
			was, err := os.ReadFile(path)
			w.ok(err)
			w.ok(os.Remove(path))
			w.ok(os.WriteFile(path, bytes.Repeat([]byte("x"), len(was)+16), 0o600))
		}
		w.copyIsRefusedAsDamaged()
		w.vault = w.path("copy")
		w.newMachine()
		w.restoresAll(want)
	})
}

func TestCopyCompletesWhatWasCutShortInTheTarget(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		want := twoRevisions(w)
		w.copyTo("copy")
		source := w.vault
		w.vault = w.path("copy")
		paths, _ := w.objects(contents)
		for _, path := range paths {
			w.ok(os.Chmod(path, 0o600))
			w.ok(os.Truncate(path, 50))
		}
		w.vault = source
		w.equal(w.copyTo("copy").Objects, int64(len(paths)))
		w.vault = w.path("copy")
		w.newMachine()
		w.restoresAll(want)
	})
}

func TestCopySendsNoRevisionAheadOfItsKeys(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		want := twoRevisions(w)
		w.copyTo("copy")
		_, err := w.Rekey(w.ctx, "")
		w.ok(err)
		w.write("more")
		w.backup()
		w.rot(under(".MASTER_KEY"), 1)
		w.copyIsRefusedAsDamaged()
		w.vault = w.path("copy")
		w.newMachine()
		w.restoresAll(want)
		w.verifies()
	})
}
