package objectservice

import (
	"errors"
	"fmt"
	"runtime"
	"syscall"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
)

// IsDiskFull reports whether a server's own disk, or its quota there, has run out.
func IsDiskFull(err error) bool {
	const diskFull, handleDiskFull, quotaExceeded = syscall.Errno(112), syscall.Errno(39), syscall.Errno(1295)
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) ||
		runtime.GOOS == "windows" && (errors.Is(err, diskFull) || errors.Is(err, handleDiskFull) || errors.Is(err, quotaExceeded))
}

// diskError describes a failure of a spool file, whose absence is not the object's.
func diskError(err error) error {
	if IsDiskFull(err) {
		return hint.Errorf(backend.ErrFull, "the server's disk is full")
	}
	return fmt.Errorf("the server cannot write a temporary file: %s", err.Error())
}
