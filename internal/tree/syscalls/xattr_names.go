//go:build linux || darwin

package syscalls

import (
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

func (x xattrs) names() ([]string, error) {
	list, err := sized(func(buf []byte) (int, error) {
		if x.path == "" {
			return unix.Flistxattr(x.fd, buf)
		}
		return unix.Llistxattr(x.path, buf)
	})
	if errors.Is(err, errors.ErrUnsupported) {
		return nil, nil
	}
	if list == "" {
		return nil, err
	}
	names := strings.Split(strings.TrimSuffix(list, "\x00"), "\x00")
	slices.Sort(names)
	return names, nil
}
