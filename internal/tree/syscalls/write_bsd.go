//go:build darwin || freebsd

package syscalls

import (
	"errors"

	"golang.org/x/sys/unix"
)

// SymlinkModes says whether a symlink has permission bits of its own.
const SymlinkModes = true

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
