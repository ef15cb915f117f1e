//go:build unix

package local

import (
	"io/fs"
	"syscall"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/conformance"
)

func TestSystemErrorsGetTheirKinds(t *testing.T) {
	for errno, kind := range map[syscall.Errno]error{
		syscall.ENOSPC: backend.ErrFull, syscall.EDQUOT: backend.ErrFull,
		syscall.EROFS: backend.ErrDenied, syscall.EACCES: backend.ErrDenied, syscall.EPERM: backend.ErrDenied,
	} {
		conformance.WantKind(t, new(store).explain("write", "a", &fs.PathError{Err: errno}), kind)
	}
}
