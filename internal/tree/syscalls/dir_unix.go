//go:build unix

package syscalls

import (
	"errors"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Dir is an open directory. It is a bare descriptor: close it exactly once.
type Dir struct {
	fd int
	// path serves the calls that have no form relative to a descriptor.
	path string
}

// retry repeats a call that a signal cut short, as happens on network and FUSE file systems.
func retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func openat(dir int, name string, flags int, mode uint32) (fd int, err error) {
	err = retry(func() error {
		fd, err = unix.Openat(dir, name, flags|unix.O_CLOEXEC, mode)
		return err
	})
	return fd, err
}

// Open opens a directory by a path of the system's, following symlinks. The result
// serves to reach what is in it; to list it, use OpenDir(".").
func Open(path string) (Dir, error) {
	fd, err := openat(unix.AT_FDCWD, path, searchOnly|unix.O_DIRECTORY, 0)
	return Dir{fd, filepath.Clean(path)}, err
}

// Reach is Open for a path below d.
func (d Dir) Reach(path string) (Dir, error) {
	fd, err := openBelow(d.fd, path, searchOnly|unix.O_DIRECTORY)
	return Dir{fd, d.path + "/" + path}, err
}

// OpenDir opens the directory at path for all purposes.
func (d Dir) OpenDir(path string) (Dir, error) {
	fd, err := d.openUnnoticed(path, unix.O_DIRECTORY)
	return Dir{fd, d.path + "/" + path}, err
}

func (d Dir) openFile(path string) (File, error) {
	const flags = unix.O_NONBLOCK | unix.O_NOCTTY
	fd, err := d.openUnnoticed(path, flags)
	// A file server holds a lease on the file, and has now been told to give it up.
	for wait := time.Millisecond; errors.Is(err, unix.EWOULDBLOCK) && wait < 10*time.Second; wait *= 2 {
		time.Sleep(wait)
		fd, err = d.openUnnoticed(path, flags)
	}
	if errors.Is(err, unix.ELOOP) || errors.Is(err, unix.ENXIO) {
		err = ErrNotFile
	}
	return File{fd}, err
}

// openUnnoticed opens for reading, and keeps the access time if the file is ours to keep it of.
func (d Dir) openUnnoticed(path string, flags int) (int, error) {
	fd, err := openBelow(d.fd, path, unix.O_RDONLY|flags|noAtime)
	if errors.Is(err, unix.EPERM) {
		return openBelow(d.fd, path, unix.O_RDONLY|flags)
	}
	return fd, err
}

// openStepwise opens path one element at a time, following no symlink.
func openStepwise(dir int, path string, flags int) (int, error) {
	return openInSteps(dir, path, flags,
		func(path string) int { return strings.IndexByte(path, '/') },
		func(dir int, name string, flags int) (int, error) {
			return openat(dir, name, flags|unix.O_NOFOLLOW, 0)
		})
}

// openInSteps opens path piece by piece. cut gives the separator that ends the next piece,
// or a negative number for the last.
func openInSteps(dir int, path string, flags int, cut func(string) int, open func(int, string, int) (int, error)) (int, error) {
	for at := dir; ; {
		piece, pieceFlags, i := path, flags, cut(path)
		if i >= 0 {
			piece, pieceFlags, path = path[:i], searchOnly|unix.O_DIRECTORY, path[i+1:]
		}
		next, err := open(at, piece, pieceFlags)
		if at != dir {
			_ = unix.Close(at)
		}
		if err != nil || i < 0 {
			return next, err
		}
		at = next
	}
}

// Readlink returns a symlink's target.
func (d Dir) Readlink(name string) (string, error) {
	for size := 256; ; size *= 4 {
		buf, n := make([]byte, size), 0
		err := retry(func() (err error) {
			n, err = unix.Readlinkat(d.fd, name, buf)
			return err
		})
		if err != nil {
			return "", err
		}
		if n < size {
			return string(buf[:n]), nil
		}
	}
}

// Close releases the directory. It holds no unwritten data, so there is nothing to report.
func (d Dir) Close() { _ = unix.Close(d.fd) }
