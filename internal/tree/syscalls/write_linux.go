package syscalls

import (
	"errors"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

// SymlinkModes says whether a symlink has permission bits of its own.
const SymlinkModes = false

// RenameNew renames old to name, or fails with fs.ErrExist if name is taken. Where the file
// system cannot do both in one step, it fails with errors.ErrUnsupported.
func (d Dir) RenameNew(old, name string) error {
	err := retry(func() error { return unix.Renameat2(d.fd, old, d.fd, name, unix.RENAME_NOREPLACE) })
	if errors.Is(err, unix.EINVAL) || unavailable(err) {
		return errors.ErrUnsupported
	}
	return err
}

// Mknod makes a FIFO or a device that only its owner may use.
func (d Dir) Mknod(name string, kind manifest.Kind, major, minor uint32) error {
	return retry(func() error { return unix.Mknodat(d.fd, name, typeBits(kind)|0o600, int(unix.Mkdev(major, minor))) })
}

func chmodNoFollow(d Dir, name string, mode uint32) error {
	err := unix.Fchmodat(d.fd, name, mode, unix.AT_SYMLINK_NOFOLLOW)
	if errors.Is(err, unix.EOPNOTSUPP) || unavailable(err) {
		return chmodPinned(d, name, mode)
	}
	return err
}

// chmodPinned is for kernels before 6.6, whose chmod always follows a symlink.
func chmodPinned(d Dir, name string, mode uint32) error {
	fd, err := openat(d.fd, name, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	st, err := stat(fd, "")
	if err != nil {
		return err
	}
	if st.Kind == manifest.Symlink {
		return unix.ELOOP
	}
	if err := unix.Chmod("/proc/self/fd/"+strconv.Itoa(fd), mode); !errors.Is(err, unix.ENOENT) {
		return err
	}
	return unix.Fchmodat(d.fd, name, mode, 0)
}

func setMtime(n Node, mtime unix.Timespec) error {
	times := [2]unix.Timespec{{Nsec: unix.UTIME_OMIT}, mtime}
	if n.name != "" {
		return unix.UtimesNanoAt(n.dir.fd, n.name, times[:], unix.AT_SYMLINK_NOFOLLOW)
	}
	// The form without a name is futimens, for which there is no wrapper.
	if _, _, errno := syscall.Syscall6(unix.SYS_UTIMENSAT, uintptr(n.dir.fd), 0, uintptr(unsafe.Pointer(&times)), 0, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

// Created returns the metadata of f, which is open for writing as name in d.
func (Dir) Created(f File, _ string) Node { return f.Node() }

// StartFlush lets the disk begin on a part of the file, so that less is left for Dir.Flush.
func (f File) StartFlush(offset, length int64) {
	_ = unix.SyncFileRange(f.fd, offset, length, unix.SYNC_FILE_RANGE_WRITE)
}

// Finish closes a file that was written. It is on disk after the next Dir.Flush.
func (f File) Finish() error { return f.Close() }

// Flush puts on disk all that was written to d's file system, and reports any write
// that has failed there since d was opened.
func (d Dir) Flush() error {
	err := retry(func() error { return unix.Syncfs(d.fd) })
	if errors.Is(err, unix.EBADF) || unavailable(err) {
		// d can be searched but not read, or the call is filtered.
		unix.Sync()
		return nil
	}
	return err
}
