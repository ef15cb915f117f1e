//go:build unix

package syscalls

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/base/directio"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// CheckName refuses a name that this system cannot give to a file.
func CheckName(string) error { return nil }

// IsFull reports whether err means that the disk or the user's quota is full.
func IsFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// IsReadOnly reports whether err means that the whole file system cannot be written.
func IsReadOnly(err error) bool { return errors.Is(err, unix.EROFS) }

// Create makes a new file and opens it for writing.
func (d Dir) Create(name string, mode uint32) (File, error) {
	fd, err := openat(d.fd, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, mode)
	return File{fd}, err
}

// Mkdir makes a directory.
func (d Dir) Mkdir(name string, mode uint32) error {
	return retry(func() error { return unix.Mkdirat(d.fd, name, mode) })
}

// Symlink makes a symlink.
func (d Dir) Symlink(name, target string) error {
	return retry(func() error { return unix.Symlinkat(target, d.fd, name) })
}

// Link makes name a hard link to the node that is called old in from.
func (d Dir) Link(name string, from Dir, old string) error {
	return retry(func() error { return unix.Linkat(from.fd, old, d.fd, name, 0) })
}

// Replace renames old to name, over anything but a directory.
func (d Dir) Replace(old, name string) error {
	return retry(func() error { return unix.Renameat(d.fd, old, d.fd, name) })
}

// Remove removes anything but a directory.
func (d Dir) Remove(name string) error {
	return retry(func() error { return unix.Unlinkat(d.fd, name, 0) })
}

// RemoveDir removes an empty directory.
func (d Dir) RemoveDir(name string) error {
	return retry(func() error { return unix.Unlinkat(d.fd, name, unix.AT_REMOVEDIR) })
}

// WriteAt writes all of p.
func (f File) WriteAt(p []byte, offset int64) error { return directio.WriteAt(f.fd, p, offset) }

// AllowHoles prepares the file to have holes where nothing is written.
func (File) AllowHoles() {}

// Truncate sets the file's size.
func (f File) Truncate(size int64) error {
	return retry(func() error { return unix.Ftruncate(f.fd, size) })
}

func typeBits(kind manifest.Kind) uint32 {
	switch kind {
	case manifest.CharDevice:
		return unix.S_IFCHR
	case manifest.BlockDevice:
		return unix.S_IFBLK
	default:
		return unix.S_IFIFO
	}
}
