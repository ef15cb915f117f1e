package sync_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/sync"
)

// twoRevisions returns what each of them holds.
func twoRevisions(w *world) map[string]testtree.Tree {
	w.writeRandom("large", 1, 5<<20)
	w.writeRandom("dir/changing", 2, 3000)
	want := map[string]testtree.Tree{w.backup().Revision.ID: w.snapshot()}
	w.writeRandom("dir/changing", 3, 3000)
	want[w.backup().Revision.ID] = w.snapshot()
	return want
}

func (w *world) restoresAll(want map[string]testtree.Tree) {
	w.Helper()
	w.newMachine()
	w.verifies()
	w.prune()
	w.verifies()
	for id, snapshot := range want {
		w.restoresAs(id, snapshot)
	}
}

func TestRecordedDamageIsStoredAgainByAnyMachine(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		twoRevisions(w)
		w.rot(contents, 1)
		_, err := w.Verify(w.ctx, sync.VerifyOptions{})
		w.ok(err)
		result, err := w.Verify(w.ctx, sync.VerifyOptions{Data: 1, Record: true})
		w.is(err, sync.ErrDamaged)
		w.equal([]any{len(result.Damage), result.Damage[0].Path, len(result.Damage[0].Revisions)}, []any{1, "photos/large", 2})
		w.newMachine()
		w.backup()
		w.forget(sync.ForgetOptions{Keep: sync.Retention{Last: 1}})
		w.prune()
		w.restoresAll(map[string]testtree.Tree{"": w.snapshot()})
		paths, _ := w.objects(under(".quire/log/damage-"))
		w.equal(len(paths), 0)
	})
}

func TestSharesCoverEverythingOnce(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		twoRevisions(w)
		var read, total int64
		for range 4 {
			result, err := w.Verify(w.ctx, sync.VerifyOptions{Data: 0.25})
			w.ok(err)
			read, total = read+result.BytesRead, result.Bytes
		}
		w.equal(read, total)
	})
}

func TestRepairFromACopy(t *testing.T) {
	for name, harm := range map[string]func(*world){
		"rot":       func(w *world) { w.rot(func(name string) bool { return !strings.HasPrefix(name, ".quire/keys/") }, 99) },
		"contents":  func(w *world) { w.remove(contents) },
		"index":     func(w *world) { w.remove(under(".quire/index/")) },
		"revisions": func(w *world) { w.remove(under(".quire/log/r-")) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			inBothLayouts(t, func(w *world) {
				want := twoRevisions(w)
				w.copyTo("copy")
				harm(w)
				w.newMachine()
				_, err := w.Repair(w.ctx, sync.RepairOptions{From: w.backend(w.path("copy"))})
				w.ok(err)
				w.restoresAll(want)
			})
		})
	}
}

func TestRepairFromFiles(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		want := twoRevisions(w)
		w.remove(contents)
		result, err := w.Repair(w.ctx, sync.RepairOptions{})
		w.is(err, sync.ErrDamaged)
		w.equal([]any{result.Healed, len(result.Damage)}, []any{[]string{"photos/dir/changing", "photos/large"}, 1})

		w.source = w.path("attic")
		w.writeRandom("under another name", 2, 3000)
		_, err = w.Repair(w.ctx, sync.RepairOptions{Sources: []string{w.source}})
		w.ok(err)
		w.restoresAll(want)
	})
}

func TestRepairFromTheCache(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		w.write("a", "b/c")
		want := map[string]testtree.Tree{w.backup().Revision.ID: w.snapshot()}
		w.remove(under(".quire/index/"))
		w.rot(under(".quire/log/r-"), 1)
		result, err := w.Repair(w.ctx, sync.RepairOptions{})
		w.equal([]any{result.Revisions, result.IndexPages > 0, err}, []any{1, true, nil})
		w.restoresAll(want)
	})
}

func TestPruneKeepsTheSoundOfTwoCopies(t *testing.T) {
	w := newWorld(t, sync.Packs)
	w.ok(testtree.Build(w.source, 1, testtree.Options{Nodes: 100, MaxSize: 100, Plain: true}))
	want := map[string]testtree.Tree{w.backup().Revision.ID: w.snapshot()}
	w.rotAt(under(".quire/index/"), 1, func(int) int { return 60 }) // The first block is a leaf.
	w.newMachine()
	want[w.backup().Revision.ID] = w.snapshot() // It stores the rotten page again, and no record says why.
	w.prune()
	w.newMachine()
	for id, snapshot := range want {
		w.restoresAs(id, snapshot)
	}
}

func TestRecoverFromLabels(t *testing.T) {
	w := newWorld(t, sync.Files)
	twoRevisions(w)
	stored := w.size(contents)
	w.ok(errors.Join(os.RemoveAll(filepath.Join(w.vault, ".quire")), w.open()))
	_, err := w.Recover(w.ctx, sync.RecoverOptions{Path: "photos/large"})
	w.ok(err)
	_, err = w.Prune(w.ctx, sync.PruneOptions{})
	w.is(err, sync.ErrDamaged)

	result, err := w.Recover(w.ctx, sync.RecoverOptions{})
	w.ok(err)
	w.equal([]any{result.Revisions[0].Files, result.Revisions[1].Folder, result.Revisions[1].Files}, []any{2, "lost+found", 1})
	w.restoresAs("", w.snapshot(), testtree.Modes, testtree.Times)
	w.backup()
	w.prune()
	w.equal(w.size(contents), stored)
	w.verifies()

	result, err = w.Recover(w.ctx, sync.RecoverOptions{})
	w.equal([]any{len(result.Revisions), result.KeyFile, err}, []any{0, false, nil})
}

func TestRecoverDoesNotMournWhatWasRepaired(t *testing.T) {
	w := newWorld(t, sync.Files)
	w.write("a")
	w.backup()
	paths, _ := w.objects(contents)
	w.ok(os.Truncate(paths[0], 10))
	_, err := w.Recover(w.ctx, sync.RecoverOptions{})
	w.is(err, sync.ErrDamaged)
	_, err = w.Repair(w.ctx, sync.RepairOptions{})
	w.ok(err)
	_, err = w.Recover(w.ctx, sync.RecoverOptions{})
	w.ok(err)
}

func TestAHistoryThatComesBackStaysBehindWhatWasMadeSince(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		want := twoRevisions(w)
		w.copyTo("copy")
		w.remove(under(".quire/log/"))
		w.newMachine()
		w.write("since")
		w.backup()
		_, err := w.Recover(w.ctx, sync.RecoverOptions{})
		w.ok(err)
		_, err = w.Repair(w.ctx, sync.RepairOptions{From: w.backend(w.path("copy"))})
		w.ok(err)
		want["latest"] = w.snapshot()
		w.restoresAll(want)
	})
}

func TestKeys(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		want := twoRevisions(w)
		stored, beforeRekey := w.size(contents), w.ExportKey()
		w.ok(errors.Join(w.AddKey(w.ctx, "spouse", "hers"), w.AddKey(w.ctx, "lodger", "his"), w.ChangePassphrase(w.ctx, "second")))
		dropped, err := w.Rekey(w.ctx, "", "hers")
		w.equal([]any{dropped, err, w.size(contents)}, []any{[]string{"lodger"}, nil, stored})
		for passphrase, outcome := range map[string]error{"first": sync.ErrWrongPassphrase, "his": sync.ErrWrongPassphrase, "hers": nil, "second": nil} {
			w.passphrase = passphrase
			w.is(w.open(), outcome)
		}
		w.passphrase = "second"
		w.ok(w.open())
		w.write("after")
		want[w.backup().Revision.ID] = w.snapshot()
		exported := w.ExportKey()
		if _, err := sync.ImportKey(w.ctx, w.backend(w.vault), beforeRekey, sync.Options{Passphrase: "first"}); err == nil {
			w.Fatal("an import dropped a generation")
		}

		w.remove(under(".MASTER_KEY"))
		w.ok(w.open())
		w.is(w.KeyFault(), sync.ErrDamaged)
		_, err = w.Recover(w.ctx, sync.RecoverOptions{})
		w.ok(errors.Join(err, w.open(), w.KeyFault()))

		w.remove(under(".MASTER_KEY"))
		w.remove(under(".quire/keys/"))
		w.is(w.open(), sync.ErrDamaged)
		stranger, err := sync.Create(w.ctx, w.backend(w.path("stranger")), sync.Options{Passphrase: w.passphrase})
		w.ok(err)
		if _, err := sync.ImportKey(w.ctx, w.backend(w.vault), stranger.ExportKey(), w.options()); err == nil {
			w.Fatal("another vault's key was imported")
		}
		_, err = sync.ImportKey(w.ctx, w.backend(w.vault), exported, w.options())
		w.ok(err)
		w.restoresAll(want)
	})
}

func TestCopy(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		want := twoRevisions(w)
		w.equal(w.copyTo("old").Revisions, 2)
		w.copyTo("copy")
		w.equal(w.copyTo("copy"), sync.CopyResult{})
		w.ok(w.ChangePassphrase(w.ctx, "second"))
		w.passphrase = "second"
		w.write("more")
		want[w.backup().Revision.ID] = w.snapshot()
		w.forget(sync.ForgetOptions{Keep: sync.Retention{Last: 1}})
		w.prune()
		w.equal(w.copyTo("copy").Revisions, 1)

		copyOver := func(from string) error {
			_, err := sync.Copy(w.ctx, w.backend(from), w.backend(w.path("copy")), sync.CopyOptions{})
			return err
		}
		w.ok(copyOver(w.path("old")))
		w.ok(w.ChangePassphrase(w.ctx, "third"))
		w.rot(under(".MASTER_KEY"), 1)
		w.is(copyOver(w.vault), sync.ErrDamaged)
		_, err := sync.Create(w.ctx, w.backend(w.path("stranger")), sync.Options{Passphrase: "x"})
		if w.ok(err); copyOver(w.path("stranger")) == nil {
			w.Fatal("a different vault was copied in")
		}
		w.vault = w.path("copy")
		w.restoresAll(want)
	})
}
