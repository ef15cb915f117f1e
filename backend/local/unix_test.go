//go:build unix

package local_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/quire-backup/quire/backend"
	c "github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/testtree"
)

func TestAVaultThatVanishesIsNeitherEmptyNorMadeAgain(t *testing.T) {
	for _, mountPointStays := range []bool{false, true} {
		b, dir := open(t)
		c.Must(t, errors.Join(c.Put(t, b, "a/b"), os.Rename(dir, dir+".unplugged")))
		if mountPointStays {
			c.Must(t, os.Mkdir(dir, 0o700))
		}
		_, getErr := c.Read(t, b, "a/b", 0, -1)
		_, listErr := c.Names(t, b, "")
		for call, err := range map[string]error{
			"Get": getErr, "List": listErr, "Put": c.Put(t, b, "a/c"), "Delete": b.Delete(t.Context(), "a/b"), "Flush": b.Flush(t.Context()),
		} {
			if err == nil || errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), "disappeared") {
				t.Errorf("%s: %v", call, err)
			}
		}
		if made, err := os.ReadDir(dir); len(made) > 0 || (err == nil) != mountPointStays {
			t.Errorf("in the vault's place: %v, %v", made, err)
		}
	}
}

func TestOnlyTheOwnerMayLook(t *testing.T) {
	b, dir := open(t)
	c.Must(t, c.Put(t, b, "a/b"))
	for name, want := range map[string]fs.FileMode{"": 0o700, "a": 0o700, "a/b": 0o600} {
		info, err := os.Stat(filepath.Join(dir, name))
		if c.Must(t, err); info.Mode().Perm() != want {
			t.Errorf("%q has mode %v", name, info.Mode())
		}
	}
}

func TestStrayFIFOsAndLinks(t *testing.T) {
	b, dir := open(t)
	c.Must(t, errors.Join(c.Put(t, b, "a/b"), syscall.Mkfifo(filepath.Join(dir, "fifo"), 0o600), os.Symlink("a", filepath.Join(dir, "link"))))
	_, err := c.Read(t, b, "fifo", 0, -1)
	c.WantKind(t, err, fs.ErrNotExist)
	if names, err := c.Names(t, b, ""); err == nil {
		t.Errorf("List passed over a linked directory: %q", names)
	}
}

// unprivileged reports whether the test should go on in this process.
func unprivileged(t *testing.T) bool {
	here, err := testtree.Unprivileged(t.Name())
	c.Must(t, err)
	return here
}

// setMode changes a directory's mode until the test ends.
func setMode(t *testing.T, dir string, mode fs.FileMode) {
	c.Must(t, os.Chmod(dir, mode))
	t.Cleanup(func() { c.Must(t, os.Chmod(dir, 0o700)) })
}

func TestAVaultAtTheTopOfADisk(t *testing.T) {
	if !unprivileged(t) {
		return
	}
	for _, mode := range []fs.FileMode{0o700, 0} {
		b, dir := open(t)
		c.Must(t, c.Put(t, b, "a/b"))
		for _, name := range []string{"lost+found", "System Volume Information", "$RECYCLE.BIN", ".Trashes", ".Trash-1000", ".Spotlight-V100"} {
			c.Must(t, testtree.Write(filepath.Join(dir, name), "found: x", "x~quire0123456789abcdef: x"))
			setMode(t, filepath.Join(dir, name), mode)
		}
		if got, err := c.Names(t, b, ""); err != nil || !slices.Equal(got, []string{"a/b"}) {
			t.Errorf("with mode %v, List = %q, %v", mode, got, err)
		}
		c.Must(t, b.Sweep(t.Context(), "", func(l backend.Leftover) bool {
			t.Errorf("Sweep showed %s", l.Name)
			return false
		}))
		c.WantKind(t, c.Put(t, b, ".Trashes/a"), fs.ErrInvalid)

		setMode(t, filepath.Join(dir, "a"), 0)
		_, err := c.Names(t, b, "")
		c.WantKind(t, err, backend.ErrDenied)
	}
}

// A directory that cannot be opened cannot be flushed, which shows whether Flush went to it.
func TestFlushGoesOnlyWhereSomethingChanged(t *testing.T) {
	if !unprivileged(t) {
		return
	}
	b, dir := open(t)
	c.Must(t, errors.Join(c.Put(t, b, "a/b", "a/c"), b.Flush(t.Context())))
	setMode(t, filepath.Join(dir, "a"), 0o300)
	c.Must(t, errors.Join(os.Rename(dir, dir+".away"), b.Flush(t.Context()), os.Rename(dir+".away", dir)))

	c.Must(t, b.Delete(t.Context(), "a/b"))
	c.WantKind(t, b.Flush(t.Context()), backend.ErrDenied)
	setMode(t, filepath.Join(dir, "a"), 0o700)
	c.WantKind(t, b.Flush(t.Context()), backend.ErrDenied) // A failed flush is never forgotten.
}
