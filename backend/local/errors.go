package local

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"syscall"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
)

// absent reports whether err says that nothing is at a path.
func absent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

// explain words a system error and gives it its kind, which is never fs.ErrNotExist.
func (s *store) explain(verb, name string, err error) error {
	if gone := s.checkRoot(); gone != nil {
		return gone
	}
	var errno syscall.Errno
	if errors.As(err, &errno) {
		err = errno
	}
	text := fmt.Sprintf("cannot %s %s: %v", verb, filepath.Clean(s.path(name)), err)
	switch {
	case isFull(errno):
		return hint.With(hint.Errorf(backend.ErrFull, "%s", text), "free some space on that disk, or forget and prune old revisions")
	case isReadOnly(errno), errors.Is(err, fs.ErrPermission):
		return hint.Errorf(backend.ErrDenied, "%s", text)
	case errno == syscall.ENAMETOOLONG && verb == "write":
		return hint.Errorf(backend.ErrRejected, "%s", text)
	case errno == syscall.EFBIG:
		return hint.With(hint.Errorf(backend.ErrRejected, "%s", text), "FAT32 holds no file of 4 GiB or more: use exFAT, or a vault with --layout packs")
	}
	return errors.New(text)
}
