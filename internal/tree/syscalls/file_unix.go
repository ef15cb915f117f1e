//go:build unix

package syscalls

import (
	"io"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/base/directio"
)

// maxTransfer is below what any system refuses in one read.
const maxTransfer = 1 << 30

// File is an open regular file. It is a bare descriptor: close it exactly once.
type File struct {
	fd int
}

// Read implements io.Reader.
func (f File) Read(p []byte) (n int, err error) {
	err = retry(func() error {
		n, err = unix.Read(f.fd, p[:min(len(p), maxTransfer)])
		return err
	})
	if err == nil && n == 0 && len(p) > 0 {
		err = io.EOF
	}
	return max(n, 0), err
}

// Sparse returns a reader to use in place of Read if the file has holes, or nil if Read is as good.
func (f File) Sparse() *directio.Sparse { return directio.NewSparse(f.fd, f) }

// Rewind makes the next Read start at the beginning.
func (f File) Rewind() error {
	_, err := unix.Seek(f.fd, 0, io.SeekStart)
	return err
}

// Close releases the file.
func (f File) Close() error { return unix.Close(f.fd) }
