package extract

import (
	"errors"
	"fmt"

	"github.com/quire-backup/quire/internal/tree/syscalls"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// descent is a place in the target, for the passes that go through it in index order.
// They open each directory from the base, so depth costs no descriptors.
type descent struct {
	*run
	entries *stream
	cursor  cursor
	// path is the current directory, as an Entry.Path. All levels share it.
	path    []byte
	listBuf []byte
}

func (r *run) newDescent(bad func(*manifest.Entry, error)) *descent {
	return &descent{
		run: r, entries: r.newStream(bad), cursor: cursor{run: r},
		path: []byte(r.Root), listBuf: make([]byte, syscalls.ListBuffer),
	}
}

func (d *descent) close() {
	d.entries.stop()
	d.cursor.close()
}

// inside calls visit with a child as the current directory.
func (d *descent) inside(name string, visit func()) {
	length := len(d.path)
	if length > 0 {
		d.path = append(d.path, '/')
	}
	d.path = append(d.path, name...)
	visit()
	d.path = d.path[:length]
}

func (d *descent) childPath(name string) string { return manifest.Join(string(d.path), name) }

func (d *descent) lstat(path string) (syscalls.Stat, error) {
	dir, name, err := d.cursor.at(path)
	if err != nil {
		return syscalls.Stat{}, err
	}
	return dir.Lstat(name)
}

// list calls each for the children of the directory at located, relative to the base.
func (d *descent) list(located string, each func(name []byte, kind manifest.Kind) error) error {
	dir, err := d.base.OpenDir(located)
	if err == nil {
		defer dir.Close()
		err = dir.List(d.listBuf, each)
	}
	if err != nil {
		return fmt.Errorf("cannot list the directory: %w", err)
	}
	return nil
}

// hasName reports whether the directory at located has a child in exactly this spelling.
func (d *descent) hasName(located, name string) (bool, error) {
	found := errors.New("found")
	err := d.list(located, func(there []byte, _ manifest.Kind) error {
		if string(there) == name {
			return found
		}
		return nil
	})
	if errors.Is(err, found) {
		return true, nil
	}
	return false, err
}

// topExists reports whether Dest exists, and is not merely another spelling of something that does.
func (d *descent) topExists() bool {
	if !d.hasBase {
		return false
	}
	if _, err := d.base.Lstat(d.top); err != nil {
		return false
	}
	if d.FollowDest || d.top == "." {
		return true
	}
	exact, err := d.hasName(".", d.top)
	return exact || err != nil
}

// unlock lets us list and change a directory of ours, and reports whether that changed its mode.
func (d *descent) unlock(path string, st *syscalls.Stat) bool {
	if d.DryRun || d.user.root || st.Mode&0o700 == 0o700 {
		return false
	}
	return d.chmod(path, st.Mode|0o700) == nil
}

func (d *descent) chmod(path string, mode uint32) error {
	dir, name, err := d.cursor.at(path)
	if err != nil {
		return err
	}
	return dir.Node(name).Chmod(mode)
}
