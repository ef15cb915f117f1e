//go:build unix

package testtree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"
)

func addSystemFields(n *Node, info fs.FileInfo) (id inode, shared bool) {
	st := info.Sys().(*syscall.Stat_t)
	n.UID, n.GID = st.Uid, st.Gid
	if info.Mode().IsRegular() {
		n.Allocated = st.Blocks * 512
	}
	if info.Mode()&fs.ModeDevice != 0 {
		n.Device = uint64(st.Rdev) //nolint:unconvert // narrower on macOS
	}
	return inode{uint64(st.Dev), st.Ino}, st.Nlink > 1 //nolint:unconvert // narrower on macOS
}

func readXattrs(path string, parent *os.Root, name string) (string, error) {
	names, err := xattr.LList(path)
	get := func(attr string) ([]byte, error) { return xattr.LGet(path, attr) }
	if errors.Is(err, syscall.ENAMETOOLONG) {
		// So deep down, only what can be opened shows its attributes.
		if info, err := parent.Lstat(name); err != nil || !info.IsDir() && !info.Mode().IsRegular() {
			return "", err
		}
		var f *os.File
		if f, err = parent.Open(name); err != nil {
			return "", err
		}
		defer f.Close()
		names, err = xattr.FList(f)
		get = func(attr string) ([]byte, error) { return xattr.FGet(f, attr) }
	}
	if errors.Is(err, errors.ErrUnsupported) {
		return "", nil
	}
	slices.Sort(names)
	var all []string
	for _, attr := range names {
		// The system gives these to each file according to its place and its maker.
		if attr == "security.selinux" || attr == "com.apple.provenance" {
			continue
		}
		value, err := get(attr)
		if err != nil {
			return "", err
		}
		all = append(all, fmt.Sprintf("%q=%q", attr, value))
	}
	return strings.Join(all, " "), err
}

// setXattr does nothing on a file system that has no attributes.
func setXattr(path, name string, value []byte) error {
	if err := xattr.LSet(path, name, value); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}

// SetMtime sets the time of path itself, even if it is a symlink or the year is past 2262.
func SetMtime(path string, t time.Time) error {
	spec := unix.Timespec{Sec: t.Unix(), Nsec: int64(t.Nanosecond())}
	return unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{spec, spec}, unix.AT_SYMLINK_NOFOLLOW)
}

// makeSpecial makes a device if it is asked and allowed to, and otherwise a FIFO.
// The numbers are in the range kept for local use, so the device leads to no hardware.
func makeSpecial(path string, device, block bool, minor uint32) error {
	kind := uint32(unix.S_IFCHR)
	if block {
		kind = unix.S_IFBLK
	}
	if device && unix.Mknod(path, kind|0o600, int(unix.Mkdev(60, minor))) == nil {
		return nil
	}
	return unix.Mkfifo(path, 0o600)
}
