//go:build !linux

package syscalls

import (
	"errors"
	"io"
	"os"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

func listAndClose(dir *os.File, buf []byte, each func(name []byte, kind manifest.Kind) error) error {
	defer func() { _ = dir.Close() }()
	for {
		children, err := dir.ReadDir(1024)
		for _, child := range children {
			kind := Other
			if child.Type().IsRegular() {
				kind = manifest.File
			}
			if err := each(append(buf[:0], child.Name()...), kind); err != nil {
				return err
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return bare(err)
		}
	}
}

// bare strips the names that package os adds to an error.
func bare(err error) error {
	if inner := errors.Unwrap(err); inner != nil {
		return inner
	}
	return err
}
