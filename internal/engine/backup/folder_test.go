package backup

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
)

func (r *rig) folderOf(source string, opt Options) string {
	r.Helper()
	return check.Must(Run(r.ctx, r.vault, r.path(source), opt)).Revision.Folder
}

func TestSourcesWithOneLastNameKeepFoldersOfTheirOwn(t *testing.T) {
	inBothLayouts(t, func(r *rig) {
		want := [][2]string{{"etc", "etc"}, {"srv/vm/etc", "vm-etc"}, {"old/vm/etc", "old-vm-etc"}}
		for _, c := range want {
			r.write(c[0]+"/hosts", c[0])
			r.want(c[0], r.folderOf(c[0], Options{NameApart: true}), c[1])
		}
		r.newMachine()
		for _, c := range slices.Backward(want) {
			r.want(c[0]+" alone", r.folderOf(c[0], Options{}), c[1])
			r.want("by its path", r.stored(r.path(c[0]))["hosts"], c[0])
		}
	})
}

func TestAMachineIsKnownByWhatItRemembers(t *testing.T) {
	inBothLayouts(t, func(r *rig) {
		r.write("file", "")
		r.backup(Options{Host: "laptop.example"})
		r.want("a revision for the system's name alone", r.backup(Options{}).Changed, false)
		r.want("renamed", r.backup(Options{Host: "3f2a9c"}).Revision.Host, "3f2a9c")
		first := r.vault
		r.newMachine()
		_, err := r.try(Options{Host: "desktop"})
		r.want("another machine", err != nil && strings.Contains(err.Error(), "comes from 3f2a9c:"), true)
		r.backup(Options{Host: "3F2A9C"})
		r.backup(Options{Host: "desktop", As: "source"})
		r.vault = first
		_, err = r.try(Options{Host: "3f2a9c"})
		r.want("taken over", err != nil && strings.Contains(err.Error(), "comes from desktop:"), true)
	})
}

func TestASourceInOtherLettersIsTheSameFolder(t *testing.T) {
	inBothLayouts(t, func(r *rig) {
		r.write("src/file", "")
		// Where the file system does not fold case, a link makes it seem to.
		if _, err := os.Stat(r.path("SRC")); err != nil {
			check.OK(os.Symlink("src", r.path("SRC")))
		}
		r.folderOf("SRC", Options{})
		got := check.Must(Run(r.ctx, r.vault, r.path("src"), Options{}))
		r.want("folder, changed", []any{got.Revision.Folder, got.Changed}, []any{"SRC", false})
	})
}

func TestASnapshotComesBackByItsRealPath(t *testing.T) {
	inBothLayouts(t, func(r *rig) {
		real := r.path("home")
		for _, snapshot := range []string{"monday", "tuesday"} {
			r.write(snapshot+"/file", snapshot)
			r.write(snapshot+"/secret", "")
			r.want("folder", r.folderOf(snapshot, Options{Origin: real, Exclude: []string{filepath.Join(real, "secret")}}), "home")
			r.want("contents", r.stored(real), map[string]string{"file": snapshot})
		}
	})
}
