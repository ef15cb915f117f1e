package syscalls

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

// SymlinkModes says whether a symlink has permission bits of its own.
const SymlinkModes = true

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

func chmodNoFollow(d Dir, name string, mode uint32) error {
	return unix.Fchmodat(d.fd, name, mode, unix.AT_SYMLINK_NOFOLLOW)
}

func setMtime(n Node, mtime unix.Timespec) error {
	const omit = -2 // UTIME_OMIT
	return unix.UtimesNanoAt(n.dir.fd, n.name, []unix.Timespec{{Nsec: omit}, mtime}, unix.AT_SYMLINK_NOFOLLOW)
}

// Created returns the metadata of f, which is open for writing as name in d.
// It goes by name, since no call on a descriptor sets a time in nanoseconds.
func (d Dir) Created(_ File, name string) Node { return d.Node(name) }

// StartFlush does nothing here.
func (File) StartFlush(_, _ int64) {}

// Finish hands a written file to the drive and closes it. It is on disk after the next Dir.Flush.
func (f File) Finish() error {
	return errors.Join(retry(func() error { return unix.Fsync(f.fd) }), f.Close())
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
