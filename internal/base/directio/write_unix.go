//go:build unix

package directio

import (
	"cmp"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// maxTransfer is below what any system refuses in one write.
const maxTransfer = 1 << 30

// WriteAt writes all of p. Nothing else may use the descriptor meanwhile.
func WriteAt(fd int, p []byte, offset int64) error {
	n, err := writeUncached(fd, p, offset)
	if err == nil {
		_, err = writeAll(fd, p[n:], offset+int64(n))
	}
	return err
}

// writeUncached writes as much of p's start as can go past the cache. That is whole pages
// only, so that no page is both cached and written behind the cache's back.
func writeUncached(fd int, p []byte, offset int64) (int, error) {
	page := os.Getpagesize()
	if len(p) < Step || !Aligned(p) || offset%int64(page) != 0 {
		return 0, nil
	}
	undo := bypass(fd)
	if undo == nil {
		return 0, nil
	}
	n, err := writeAll(fd, p[:len(p)-len(p)%page], offset)
	if misaligned(err) {
		err = nil
	}
	return n, cmp.Or(err, undo())
}

func writeAll(fd int, p []byte, offset int64) (done int, _ error) {
	for done < len(p) {
		n, err := unix.Pwrite(fd, p[done:min(len(p), done+maxTransfer)], offset+int64(done))
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return done, err
		case n == 0:
			return done, io.ErrShortWrite
		default:
			done += n
		}
	}
	return done, nil
}
