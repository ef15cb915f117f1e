package directio

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

// canBypass is true of ext4 and XFS. Other file systems lose something without the cache:
// Btrfs its compression, and those on a network their read-ahead.
func canBypass(fd int) bool {
	var stat unix.Statfs_t
	return unix.Fstatfs(fd, &stat) == nil && (uint32(stat.Type) == unix.EXT4_SUPER_MAGIC || uint32(stat.Type) == unix.XFS_SUPER_MAGIC)
}

// nextData returns where the hole at offset ends, or offset if it is in none. It moves the descriptor's own offset.
func nextData(fd int, offset int64) int64 {
	next, err := unix.Seek(fd, offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		next, err = unix.Seek(fd, 0, io.SeekEnd)
	}
	if err != nil {
		return offset
	}
	return next
}

// bypass turns the cache off for a descriptor, and returns what turns it on again, or nil if it stays on.
func bypass(fd int) (undo func() error) {
	if !canBypass(fd) {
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
