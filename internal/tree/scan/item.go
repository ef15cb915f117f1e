package scan

import (
	"errors"
	"io"
	"io/fs"

	"github.com/quire-backup/quire/internal/base/directio"
	"github.com/quire-backup/quire/internal/tree/syscalls"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Item is one node of a source. It is the caller's to keep and change. Of its Entry,
// Xattrs, LinkGroup, SHA256 and Content are not filled in.
type Item struct {
	manifest.Entry
	Identity Identity
	Status   Status
	Err      error
	// Mount is set, by a walk, on a directory that is the top of a file system, and on a source within one.
	Mount *syscalls.FileSystem
	// Logged is set, by a walk, on a file beside which another is named as SQLite names a database's log.
	Logged bool

	source             *Source
	mountRoot, inCloud bool
}

func (s *Source) newItem(path string) *Item {
	return &Item{Entry: manifest.Entry{Path: path}, source: s}
}

func (it *Item) id() syscalls.ID {
	return syscalls.ID{Device: it.Identity.Device, Inode: it.Identity.Inode}
}

// examine fills in the item from the node that is called name in dir.
func (it *Item) examine(dir syscalls.Dir, name string) error {
	st, err := dir.Lstat(name)
	if err != nil {
		return err
	}
	it.describe(&st)
	switch st.Kind {
	case manifest.Symlink:
		it.Target, err = dir.Readlink(name)
	case syscalls.Other:
		it.pass(LeftOut, syscalls.Other, ErrSocket)
	default:
	}
	return err
}

func (it *Item) describe(st *syscalls.Stat) {
	it.Kind, it.Mode, it.Size, it.Sparse = st.Kind, st.Mode, st.Size, st.Sparse
	it.Mtime, it.Birth, it.mountRoot, it.inCloud = st.Mtime, st.Birth, st.MountRoot, st.InCloud
	it.UID, it.GID, it.Major, it.Minor = st.UID, st.GID, st.Major, st.Minor
	it.User, it.Group = it.source.owners.of(st.UID, st.GID)
	it.Identity = Identity{Device: st.Device, Inode: st.Inode, Links: st.Links, Ctime: st.Ctime}
}

// stat undoes describe.
func (it *Item) stat() syscalls.Stat {
	return syscalls.Stat{
		ID: it.id(), Kind: it.Kind, Sparse: it.Sparse, MountRoot: it.mountRoot, InCloud: it.inCloud, Mode: it.Mode, UID: it.UID, GID: it.GID, Major: it.Major, Minor: it.Minor,
		Size: it.Size, Links: it.Identity.Links, Mtime: it.Mtime, Ctime: it.Identity.Ctime, Birth: it.Birth,
	}
}

// pass turns the item into a note that its path was passed over.
func (it *Item) pass(status Status, kind manifest.Kind, reason error) {
	*it = Item{Entry: manifest.Entry{Path: it.Path, Kind: kind}, Status: status, Err: reason, source: it.source}
}

// ReadXattrs fills in Xattrs.
func (it *Item) ReadXattrs() error {
	return it.source.inParent("read the extended attributes of", it.Path, func(dir syscalls.Dir, name string) (err error) {
		it.Xattrs, err = dir.Node(name).Xattrs()
		return err
	})
}

// Open opens the item's path as Source.Open does, unless that would download it.
func (it *Item) Open() (*File, error) {
	if it.inCloud {
		return nil, it.source.named("open", it.Path, syscalls.ErrPlaceholder)
	}
	f, err := it.source.Open(it.Path)
	if err == nil && it.Sparse && it.Size > directio.Step {
		f.sparse = f.file.Sparse()
	}
	return f, err
}

// File is a regular file that is open for reading. It is not safe for concurrent use.
type File struct {
	source *Source
	path   string
	file   syscalls.File
	// sparse, if set, reads in place of file.
	sparse *directio.Sparse
	closed bool
}

// do runs a call on the descriptor, whose number may be another file's once it is closed.
func (f *File) do(op string, call func() error) error {
	if f.closed {
		return f.source.named(op, f.path, fs.ErrClosed)
	}
	err := call()
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	return f.source.named(op, f.path, err)
}

// Read implements io.Reader.
func (f *File) Read(p []byte) (n int, err error) {
	err = f.do("read", func() error {
		if f.sparse != nil {
			n, err = f.sparse.Read(p)
		} else {
			n, err = f.file.Read(p)
		}
		return err
	})
	return n, err
}

// Rewind makes the next Read start at the beginning.
func (f *File) Rewind() error {
	if f.sparse != nil {
		f.sparse.Rewind()
	}
	return f.do("rewind", f.file.Rewind)
}

// Stat describes the open file as it is now.
func (f *File) Stat() (*Item, error) {
	var st syscalls.Stat
	err := f.do("stat", func() (err error) {
		st, err = f.file.Stat()
		return err
	})
	if err != nil {
		return nil, err
	}
	item := f.source.newItem(f.path)
	item.describe(&st)
	return item, nil
}

// Xattrs returns the file's extended attributes, sorted by name.
func (f *File) Xattrs() (all []manifest.Xattr, err error) {
	err = f.do("read the extended attributes of", func() error {
		all, err = f.file.Node().Xattrs()
		return err
	})
	return all, err
}

// Close releases the file. A second Close does no harm.
func (f *File) Close() error {
	if f.sparse != nil {
		f.sparse.Close()
	}
	err := f.do("close", f.file.Close)
	f.closed = true
	return err
}
