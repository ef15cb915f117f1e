// Package testtree builds, edits and compares directory trees for tests and benchmarks.
// It shares no code with backup and restore, so that it cannot share their mistakes.
package testtree

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"time"
)

// Node is what a restore has to reproduce of one path.
type Node struct {
	Mode     fs.FileMode
	Mtime    time.Time
	UID, GID uint32
	Size     int64
	// Allocated is the space that a file takes on disk.
	Allocated int64
	SHA256    [sha256.Size]byte
	Target    string
	Device    uint64
	// Xattrs lists the extended attributes, sorted and quoted.
	Xattrs string
	// LinkedTo is the first other path in the tree that is the same node, if there is an earlier one.
	LinkedTo string
}

// Tree maps paths, with '/' between elements, to nodes. The top is ".".
type Tree map[string]Node

type inode struct{ device, number uint64 }

type reader struct {
	top   string
	tree  Tree
	first map[inode]string
	buf   []byte
}

// Snapshot reads the directory or file at top, of any depth that the limit on open files
// allows. It leaves out sockets, as a backup does.
func Snapshot(top string) (Tree, error) {
	top, err := filepath.Abs(top)
	if err != nil {
		return nil, err
	}
	parent, err := os.OpenRoot(filepath.Dir(top))
	if err != nil {
		return nil, err
	}
	defer parent.Close()
	r := &reader{top: top, tree: Tree{}, first: map[inode]string{}, buf: make([]byte, 256<<10)}
	return r.tree, r.read(parent, filepath.Base(top), ".")
}

func (r *reader) read(parent *os.Root, name, key string) error {
	info, err := parent.Lstat(name)
	if err != nil || info.Mode()&fs.ModeSocket != 0 {
		return err
	}
	n := Node{Mode: info.Mode(), Mtime: info.ModTime()}
	if id, shared := addSystemFields(&n, info); shared && !info.IsDir() {
		if n.LinkedTo = r.first[id]; n.LinkedTo == "" {
			r.first[id] = key
		}
	}
	switch {
	case info.Mode().IsRegular():
		n.Size, n.SHA256, err = r.hash(parent, name)
	case info.Mode()&fs.ModeSymlink != 0:
		n.Target, err = parent.Readlink(name)
	}
	if err == nil {
		n.Xattrs, err = readXattrs(filepath.Join(r.top, key), parent, name)
	}
	if err != nil {
		return fmt.Errorf("%q: %w", key, err)
	}
	if r.tree[key] = n; info.IsDir() {
		return r.readDir(parent, name, key)
	}
	return nil
}

func (r *reader) hash(parent *os.Root, name string) (size int64, sum [sha256.Size]byte, err error) {
	f, err := parent.Open(name)
	if err != nil {
		return 0, sum, err
	}
	h := sha256.New()
	// The wrapper hides WriteTo, which would allocate a buffer for each file.
	size, err = io.CopyBuffer(h, struct{ io.Reader }{f}, r.buf)
	return size, [sha256.Size]byte(h.Sum(nil)), errors.Join(err, f.Close())
}

func (r *reader) readDir(parent *os.Root, name, key string) error {
	dir, err := parent.OpenRoot(name)
	if err != nil {
		return err
	}
	defer dir.Close()
	self, err := dir.Open(".")
	if err != nil {
		return err
	}
	names, err := self.Readdirnames(0)
	if err := errors.Join(err, self.Close()); err != nil {
		return err
	}
	slices.Sort(names)
	for _, name := range names {
		if err := r.read(dir, name, path.Join(key, name)); err != nil {
			return err
		}
	}
	return nil
}
