//go:build (linux && !arm && !386) || darwin

package mount

import (
	"context"
	"maps"
	"os"
	"path"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// node is a child that the kernel knows of.
type node struct {
	fs.Inode
	*volume
	child
}

var _ interface {
	fs.NodeAccesser
	fs.NodeGetattrer
	fs.NodeGetxattrer
	fs.NodeListxattrer
	fs.NodeLookuper
	fs.NodeOpendirHandler
	fs.NodeOpener
	fs.NodeReadlinker
	fs.NodeStatfser
} = (*node)(nil)

func (n *node) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	below, found := &node{volume: n.volume}, false
	err := n.use(func() (err error) {
		below.child, found, err = n.lookUp(&n.child, name)
		return err
	})
	switch {
	case err != nil:
		return nil, n.fail(path.Join(n.entry.Path, name), err)
	case !found:
		return nil, syscall.ENOENT
	}
	below.describe(&out.Attr)
	return n.NewInode(ctx, below, fs.StableAttr{Mode: out.Mode, Ino: below.id.inode(), Gen: below.id.generation()}), 0
}

func (n *node) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	n.describe(&out.Attr)
	return 0
}

func (n *node) describe(out *fuse.Attr) {
	e := &n.entry
	out.Mode, out.Owner = unixMode(e.Mode), fuse.Owner{Uid: e.UID, Gid: e.GID}
	out.Size = uint64(e.Size) + uint64(len(e.Target))
	out.Rdev = uint32(unix.Mkdev(e.Major, e.Minor))
	// For a directory, 1 tells find that the number of subdirectories is unknown.
	out.Nlink = 1
	out.Mtime, out.Mtimensec = uint64(e.ModTime.Unix()), uint32(e.ModTime.Nanosecond())
	out.Atime, out.Atimensec = out.Mtime, out.Mtimensec
	out.Ctime, out.Ctimensec = out.Mtime, out.Mtimensec
}

var fileTypes = map[os.FileMode]uint32{
	0: syscall.S_IFREG, os.ModeDir: syscall.S_IFDIR, os.ModeSymlink: syscall.S_IFLNK, os.ModeNamedPipe: syscall.S_IFIFO,
	os.ModeDevice: syscall.S_IFBLK, os.ModeDevice | os.ModeCharDevice: syscall.S_IFCHR,
}

func unixMode(mode os.FileMode) uint32 {
	bits := fileTypes[mode.Type()] | uint32(mode.Perm())
	for i, special := range [...]os.FileMode{os.ModeSticky, os.ModeSetgid, os.ModeSetuid} {
		if mode&special != 0 {
			bits |= syscall.S_ISVTX << i
		}
	}
	return bits
}

// Access lets whoever has the passphrase read everything, whoever owned it. The kernel
// lets no other user in.
func (n *node) Access(_ context.Context, mask uint32) syscall.Errno {
	switch {
	case mask&unix.W_OK != 0:
		return syscall.EROFS
	case mask&unix.X_OK != 0 && !n.IsDir() && n.entry.Mode&0o111 == 0:
		return syscall.EACCES
	}
	return 0
}

func (n *node) Readlink(context.Context) ([]byte, syscall.Errno) { return []byte(n.entry.Target), 0 }

func (n *node) Getxattr(_ context.Context, name string, dest []byte) (uint32, syscall.Errno) {
	value, ok := n.entry.Xattrs()[name]
	if !ok {
		return 0, fs.ENOATTR
	}
	return fit(dest, []byte(value))
}

func (n *node) Listxattr(_ context.Context, dest []byte) (uint32, syscall.Errno) {
	var list []byte
	for _, name := range slices.Sorted(maps.Keys(n.entry.Xattrs())) {
		list = append(append(list, name...), 0)
	}
	return fit(dest, list)
}

func fit(dest, value []byte) (uint32, syscall.Errno) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), syscall.ERANGE
	}
	return uint32(len(value)), 0
}

func (n *node) Statfs(_ context.Context, out *fuse.StatfsOut) syscall.Errno {
	out.Bsize, out.Frsize, out.NameLen = 4096, 4096, 255
	return 0
}

func (n *node) OpendirHandle(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return &listing{dir: n}, 0, 0
}

func (n *node) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return &file{node: n}, fuse.FOPEN_KEEP_CACHE, 0
}
