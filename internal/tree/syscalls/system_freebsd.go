package syscalls

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

// A link cannot be opened here, so one whose path is too long has attributes that cannot be read.
const openLinkItself = unix.O_NOFOLLOW

func openBelow(dir int, path string, flags int) (int, error) {
	fd, err := openStepwise(dir, path, flags)
	// This is how FreeBSD refuses to follow a link.
	if errors.Is(err, unix.EMLINK) {
		err = unix.ELOOP
	}
	return fd, err
}

// RenameNew fails with errors.ErrUnsupported: no call renames only if the name is free.
func (Dir) RenameNew(_, _ string) error { return errors.ErrUnsupported }

// Mknod makes a FIFO or a device that only its owner may use.
func (d Dir) Mknod(name string, kind manifest.Kind, major, minor uint32) error {
	return retry(func() error { return unix.Mknodat(d.fd, name, typeBits(kind)|0o600, unix.Mkdev(major, minor)) })
}

// Flush writes out the directories.
func (Dir) Flush() error { return unix.Sync() }

// names returns those in the user's namespace, spelled as on Linux. The system gives each after its length.
func (x xattrs) names() (names []string, _ error) {
	list, err := sized(func(buf []byte) (int, error) {
		if x.path == "" {
			return unix.FlistxattrNS(x.fd, unix.EXTATTR_NAMESPACE_USER, buf)
		}
		return unix.LlistxattrNS(x.path, unix.EXTATTR_NAMESPACE_USER, buf)
	})
	if errors.Is(err, errors.ErrUnsupported) {
		return nil, nil
	}
	for len(list) > 0 && int(list[0]) < len(list) {
		end := 1 + int(list[0])
		names, list = append(names, "user."+list[1:end]), list[end:]
	}
	slices.Sort(names)
	return names, err
}
