package directio

import (
	"errors"

	"golang.org/x/sys/unix"
)

// bypass turns the cache off for a descriptor, and returns what turns it on again, or nil
// if it stays on. Other file systems lose something by it: Btrfs its compression, and those
// on a network their read-ahead.
func bypass(fd int) (undo func() error) {
	var stat unix.Statfs_t
	if unix.Fstatfs(fd, &stat) != nil || uint32(stat.Type) != unix.EXT4_SUPER_MAGIC && uint32(stat.Type) != unix.XFS_SUPER_MAGIC {
		return nil
	}
	flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
	set := func(flags int) error {
		_, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags)
		return err
	}
	if err != nil || set(flags|unix.O_DIRECT) != nil {
		return nil
	}
	return func() error { return set(flags) }
}

// misaligned is how a disk with even larger sectors refuses a call. The cache takes anything.
func misaligned(err error) bool { return errors.Is(err, unix.EINVAL) }
