// Package scratchvault gives the tests of what reads a vault a real one to read.
package scratchvault

import (
	"cmp"
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/vault/tuning"
	"github.com/quire-backup/quire/sync"
)

// Passphrase opens a new Vault.
const Passphrase = "caf\u00e9 au lait"

// Vault lies in Path("vault"). It has no cache, so all that is read comes from there.
type Vault struct {
	*sync.Vault
	Context context.Context
	dir     string
}

// New creates a vault whose index pages have about pageEntries entries.
func New(t *testing.T, layout string, pageEntries int) *Vault {
	values := tuning.Quick()
	values.PageEntries = pageEntries
	v := &Vault{Context: tuning.With(t.Context(), values), dir: t.TempDir()}
	store := check.Must(local.Open(v.Path("vault")))
	t.Cleanup(func() { check.OK(cmp.Or(store.Close(), testtree.Remove(v.dir))) })
	v.Vault = check.Must(sync.Create(v.Context, store, sync.Options{Passphrase: Passphrase, Layout: layout}))
	return v
}

// InBothLayouts runs a test on a new vault of each layout, with small pages.
func InBothLayouts(t *testing.T, test func(*testing.T, *Vault)) {
	for _, layout := range []string{sync.Files, sync.Packs} {
		t.Run(layout, func(t *testing.T) { test(t, New(t, layout, 8)) })
	}
}

// Path is a name beside the vault.
func (v *Vault) Path(name string) string { return filepath.Join(v.dir, name) }

// Write makes nodes beside the vault, as testtree.Write does.
func (v *Vault) Write(nodes ...string) { check.OK(testtree.Write(v.dir, nodes...)) }

// WriteNoise makes a file that does not compress, and returns its contents.
func (v *Vault) WriteNoise(name string, size int) []byte {
	data := check.Noise(uint64(size), size)
	v.Write(name)
	check.OK(os.WriteFile(v.Path(name), data, 0o644))
	return data
}

// Save backs up a name beside the vault.
func (v *Vault) Save(name string) sync.Revision {
	return check.Must(v.Backup(v.Context, v.Path(name), sync.BackupOptions{})).Revision
}

// Largest returns the path of the largest file below a directory beside the vault.
func (v *Vault) Largest(dir string) string {
	var paths []string
	check.OK(filepath.WalkDir(v.Path(dir), func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			paths = append(paths, path)
		}
		return err
	}))
	size := func(path string) int64 { return check.Must(os.Stat(path)).Size() }
	return slices.MaxFunc(paths, func(a, b string) int { return cmp.Compare(size(a), size(b)) })
}

// Rot flips a bit in the middle of the largest file below a directory beside the vault.
func (v *Vault) Rot(dir string) {
	path := v.Largest(dir)
	data := check.Must(os.ReadFile(path))
	check.OK(os.Remove(path))
	check.OK(os.WriteFile(path, check.Flip(data, len(data)/2), 0o600))
}
