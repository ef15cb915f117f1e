package extract

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"path"
	"strings"
	"syscall"
	"unicode/utf8"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/tree/syscalls"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// ErrBadName is in the reason for each path whose name the target cannot hold.
var ErrBadName = errors.New("the target cannot hold the name")

// badName returns err, which came of giving a node its name, as ErrBadName if the name is at fault.
// File systems from other worlds differ in how they say so.
func badName(err error) error {
	for _, kind := range []error{ErrCollision, syscall.EINVAL, syscall.ENAMETOOLONG, syscall.EILSEQ, syscall.ENOENT} {
		if errors.Is(err, kind) {
			return hint.Errorf(ErrBadName, "%w", err)
		}
	}
	return err
}

// nearName is a name that every file system takes, and that no other name gives. It is
// the same each time, so a second restore finds what the first has written.
func nearName(name string) string {
	const longestStem, longestEnding = 100, 16
	plain := strings.Map(func(r rune) rune {
		if r < ' ' || r == utf8.RuneError || r > 0xffff || strings.ContainsRune(`<>:"\|?*`, r) {
			return '_'
		}
		return r
	}, name)
	stem, ending := plain, path.Ext(plain)
	if ending == plain || len(ending) > longestEnding || strings.TrimRight(ending, ". ") != ending {
		ending = ""
	}
	stem = strings.TrimSuffix(stem, ending)
	stem = strings.ToValidUTF8(stem[:min(len(stem), longestStem)], "")
	// Windows knows a device by what precedes the first dot.
	if dot := strings.IndexByte(stem, '.'); dot == 3 || dot == 4 {
		stem = stem[:dot] + "_" + stem[dot+1:]
	}
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf("%s~%x%s", stem, sum[:3], ending)
}

// ownName is the name that the entry at path should have on the target.
func (r *run) ownName(path string) string {
	if path == r.Root {
		return r.top
	}
	_, name := manifest.Split(path)
	return name
}

// nameOf is the name that it has.
func (r *run) nameOf(path string) string {
	if r.anyRenamed.Load() {
		if name, ok := r.renamed.Load(path); ok {
			return name.(string)
		}
	}
	return r.ownName(path)
}

// rename gives e its near name from now on. It reports false if it may not, or has done so before.
func (r *run) rename(e *manifest.Entry) bool {
	if r.Renamed == nil {
		return false
	}
	name := nearName(r.ownName(e.Path))
	if _, before := r.renamed.LoadOrStore(e.Path, name); before {
		return false
	}
	r.anyRenamed.Store(true)
	r.Renamed(e, name)
	return true
}

// settleName renames n if an earlier restore did, or if its name is known not to do. Otherwise
// it says what is wrong with the name.
func (p *planner) settleName(n *node, mayExist bool) error {
	name := p.ownName(n.Entry.Path)
	if name == "." {
		return nil
	}
	if p.Renamed != nil && mayExist && !n.Listed {
		if dir, _, err := p.cursor.at(n.Entry.Path); err == nil {
			if _, err := dir.Lstat(nearName(name)); err == nil {
				n.Listed = p.rename(n.Entry)
				return nil
			}
		}
	}
	if err := syscalls.CheckName(name); err != nil && !p.rename(n.Entry) {
		return hint.Errorf(ErrBadName, "%w", err)
	}
	return nil
}
