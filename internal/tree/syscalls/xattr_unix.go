//go:build unix

package syscalls

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

// xattrs reaches a node's extended attributes by path, or if that is empty by descriptor.
type xattrs struct {
	fd   int
	path string
}

// sized runs a call that gives the size it needs when it has no buffer.
func sized(call func(buf []byte) (int, error)) (string, error) {
	var buf []byte
	for {
		switch n, err := call(buf); {
		case errors.Is(err, unix.EINTR), errors.Is(err, unix.ERANGE) && buf != nil:
			buf = nil
		case err != nil || n == 0:
			return "", err
		case buf == nil:
			buf = make([]byte, n)
		default:
			return string(buf[:n]), nil
		}
	}
}

func (x xattrs) read() ([]manifest.Xattr, error) {
	names, err := x.names()
	var all []manifest.Xattr
	for _, name := range names {
		value, err := sized(func(buf []byte) (int, error) {
			if x.path == "" {
				return unix.Fgetxattr(x.fd, name, buf)
			}
			return unix.Lgetxattr(x.path, name, buf)
		})
		if errors.Is(err, errNoXattr) {
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("extended attribute %q: %w", name, err)
		}
		all = append(all, manifest.Xattr{Name: name, Value: value})
	}
	return all, err
}
