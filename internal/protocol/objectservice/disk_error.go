package objects

import (
	"errors"
	"fmt"
	"runtime"
	"syscall"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
)

// diskError describes a failure of a spool file, whose absence is not the object's.
func diskError(err error) error {
	const windowsDiskFull = syscall.Errno(112)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || runtime.GOOS == "windows" && errors.Is(err, windowsDiskFull) {
		return hint.Errorf(backend.ErrFull, "the server's disk is full")
	}
	return fmt.Errorf("the server cannot write a temporary file: %s", err.Error())
}
