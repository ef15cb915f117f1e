//go:build unix

package syscalls

import (
	"math"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Node is the metadata of an open file, or of a name in an open directory.
type Node struct {
	// dir holds the file's own descriptor if there is no name.
	dir  Dir
	name string
}

// Node returns the metadata of name. If that is a symlink, it is the link's own.
func (d Dir) Node(name string) Node { return Node{d, name} }

// Node returns the file's metadata.
func (f File) Node() Node { return Node{dir: Dir{fd: f.fd}} }

// Stat describes the node.
func (n Node) Stat() (Stat, error) { return stat(n.dir.fd, n.name) }

// Chown sets the owner and the group.
func (n Node) Chown(uid, gid uint32) error {
	return retry(func() error {
		if n.name == "" {
			return unix.Fchown(n.dir.fd, int(uid), int(gid))
		}
		return unix.Fchownat(n.dir.fd, n.name, int(uid), int(gid), unix.AT_SYMLINK_NOFOLLOW)
	})
}

// Chmod sets the permission bits.
func (n Node) Chmod(mode uint32) error {
	return retry(func() error {
		if n.name == "" {
			return unix.Fchmod(n.dir.fd, mode)
		}
		return chmodNoFollow(n.dir, n.name, mode)
	})
}

// SetMtime sets the modification time. A file system clamps one that it cannot store.
func (n Node) SetMtime(t manifest.Time) error {
	var mtime unix.Timespec
	clamp(&mtime.Sec, t.Sec)
	clamp(&mtime.Nsec, int64(t.Nsec))
	return retry(func() error { return setMtime(n, mtime) })
}

// clamp sets a field that has 32 bits on some processors.
func clamp[T int32 | int64](field *T, value int64) {
	if *field = T(value); int64(*field) != value {
		*field = T(min(max(value, math.MinInt32), math.MaxInt32))
	}
}

func (n Node) withXattrs(use func(xattrs) error) error {
	if n.name == "" {
		return use(xattrs{fd: n.dir.fd})
	}
	return n.dir.withXattrs(n.name, use)
}

// Xattrs returns the extended attributes, sorted by name.
func (n Node) Xattrs() (all []manifest.Xattr, err error) {
	err = n.withXattrs(func(x xattrs) error {
		all, err = x.read()
		return err
	})
	return all, err
}

// SetXattr sets an extended attribute.
func (n Node) SetXattr(attr manifest.Xattr) error {
	return n.withXattrs(func(x xattrs) error {
		if x.path == "" {
			return retry(func() error { return unix.Fsetxattr(x.fd, attr.Name, []byte(attr.Value), 0) })
		}
		return retry(func() error { return unix.Lsetxattr(x.path, attr.Name, []byte(attr.Value), 0) })
	})
}

// RemoveXattr removes an extended attribute.
func (n Node) RemoveXattr(name string) error {
	return n.withXattrs(func(x xattrs) error {
		if x.path == "" {
			return retry(func() error { return unix.Fremovexattr(x.fd, name) })
		}
		return retry(func() error { return unix.Lremovexattr(x.path, name) })
	})
}
