package model_test

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/object"
	quire "github.com/quire-backup/quire/sync"
)

// importedStates are the sources that each imported history has, oldest first.
var importedStates = []int{3, 0}

var histories sync.Map

// history returns a directory of dated copies. The higher n is, the earlier they are.
func history(n int) string {
	dir := filepath.Join(scratch, fmt.Sprint("history", n))
	if _, made := histories.LoadOrStore(n, true); !made {
		for i, state := range importedStates {
			check.OK(os.CopyFS(filepath.Join(dir, fmt.Sprintf("%d-0%d-01", 2000-n, i+1)), os.DirFS(sources[state].dir)))
		}
	}
	return dir
}

// importPast adds two revisions before all others of the owner's folder.
func (w *world) importPast(machine string) error {
	w.bucket.Pass(time.Second)
	added := make([]revision, len(importedStates))
	w.imports++
	dir := history(w.imports)
	err := errorOf(on(w, machine, func(v *quire.Vault) (quire.ImportResult, error) {
		return v.Import(w.Context(), []string{dir}, quire.ImportOptions{As: "home", Imported: func(i quire.Imported) {
			added[i.Number-1].id = i.Revision.ID
		}})
	}))
	for i, state := range importedStates {
		added[i].folder, added[i].source, added[i].key, added[i].at = "home", new(*sources[state]), ownerPassphrase, w.bucket.Now()
	}
	w.revisions, w.imported = append(added, w.revisions...), w.imported+len(added)
	return err
}

// rewrite takes a file out of every revision. A revision is owed under its new id from the moment that the old one is forgotten.
func (w *world) rewrite(machine, name string) error {
	replacements := map[string]string{}
	err := errorOf(on(w, machine, func(v *quire.Vault) (quire.RewriteResult, error) {
		return v.Rewrite(w.Context(), quire.RewriteOptions{Exclude: []string{name}, Rewritten: func(old, replacement quire.Revision) {
			replacements[old.ID] = replacement.ID
		}})
	}))
	w.note(afterRewrites, func() { w.noteRewrites(name, replacements, err) })
	if errors.Is(err, fs.ErrNotExist) && len(replacements) == 0 { // No revision has that file.
		return nil
	}
	return err
}

// isStored reports whether the bucket has any version of a revision's record.
func (w *world) isStored(name object.RevisionName) bool {
	versions := w.bucket.Connect(nil).(bucket.Versioned).Versions(w.Context(), name.Name())
	return slices.ContainsFunc(check.Must(bucket.Named(name.Name(), versions)), func(v bucket.Version) bool { return !v.Marker })
}

func (w *world) noteRewrites(name string, replacements map[string]string, err error) {
	w.strayRewrite = w.strayRewrite || err != nil
	forgotten := map[string]bool{}
	for v, err := range w.bucket.Connect(nil).(bucket.Versioned).Versions(w.Context(), object.RevisionPrefix) { // A recovery may have hidden a marker.
		w.must("listing", err)
		if marker := object.Parse(v.Name); marker.Kind == object.Forgetting && w.loot[v.Name] == nil && (v.Latest && !v.Marker || !w.isStored(marker.Revision)) {
			forgotten[marker.Revision.ID] = true
		}
	}
	for i, r := range w.revisions {
		switch _, has := r.source.files[name]; {
		case replacements[r.id] != "" && (err == nil || forgotten[r.id]):
			less := &source{files: maps.Clone(r.source.files)}
			delete(less.files, name)
			w.revisions[i].id, w.revisions[i].source = replacements[r.id], less
			w.revisions[i].former = slices.Concat(r.former, []string{r.id})
		case has && err == nil && !w.attacked() && (w.overlap == nil || !r.overlapped) && slices.Contains(w.owed(), i):
			w.Fatalf("revision %s still has %s", r.id, name)
		}
	}
}

// The intruder's first revision has the very pages that the rewrite of the server's will have, in a pack whose table does not list them.
func TestARewriteSharesNoPageWithAnIntrudersRevision(t *testing.T) {
	inShapes(t, shapes[:1], func(w *world) {
		dir := filepath.Join(w.homes, "data")
		backUp := func(opt quire.BackupOptions) string {
			opt.PinFor = -1
			return check.Must(on(w, server, func(v *quire.Vault) (quire.BackupResult, error) { return v.Backup(w.Context(), dir, opt) })).Revision.ID
		}
		check.OK(os.CopyFS(dir, os.DirFS(sources[0].dir)))
		parent := backUp(quire.BackupOptions{Exclude: []string{"a"}})
		w.revisions = []revision{{id: backUp(quire.BackupOptions{}), folder: "data", source: sources[0], key: w.serverKey}}
		w.must("forgetting its parent", w.forgetNamed(parent))

		in, past := w.intrude(), w.bucket.Now().Add(-day)
		backUp(quire.BackupOptions{Time: past, Exclude: []string{"b"}})
		for _, pack := range matching(w.bucket.Objects(), object.IndexPrefix) {
			if data := w.bucket.Objects()[pack]; in.loot[pack] == nil {
				data = append(slices.Clone(data), make([]byte, 1000)...)
				in.loot[pack] = data
				tail := in.falseTables(pack)[0]
				w.bucket.Rot(pack, nil)
				in.put(pack, slices.Concat(data[:len(data)-len(tail)], tail))
			}
		}
		backUp(quire.BackupOptions{Time: past.Add(time.Hour)})
		w.must("the owner's commands", w.rewrite(desktop, "b"), w.prune(desktop))
		w.wantAllBack()
	})
}
