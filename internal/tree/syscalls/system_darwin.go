package syscalls

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

const openLinkItself = unix.O_SYMLINK

func openBelow(dir int, path string, flags int) (int, error) { return openStepwise(dir, path, flags) }

// RenameNew renames old to name, or fails with fs.ErrExist if name is taken. Where the file
// system cannot do both in one step, it fails with errors.ErrUnsupported.
func (d Dir) RenameNew(old, name string) error {
	return retry(func() error { return unix.RenameatxNp(d.fd, old, d.fd, name, unix.RENAME_EXCL) })
}

// Mknod makes a FIFO or a device that only its owner may use. Before macOS 13 there is no
// call for that relative to a directory, so the whole path must fit in PATH_MAX.
func (d Dir) Mknod(name string, kind manifest.Kind, major, minor uint32) error {
	if kind == manifest.FIFO {
		return unix.Mkfifo(d.path+"/"+name, 0o600)
	}
	return unix.Mknod(d.path+"/"+name, typeBits(kind)|0o600, int(unix.Mkdev(major, minor)))
}

// Flush writes out the directories, and empties the cache of d's drive.
func (d Dir) Flush() error {
	if err := unix.Sync(); err != nil {
		return err
	}
	if _, err := unix.FcntlInt(uintptr(d.fd), unix.F_FULLFSYNC, 0); errors.Is(err, unix.EIO) || IsFull(err) {
		return err
	}
	// Other errors come from network and foreign file systems, which do not know the request.
	return nil
}
