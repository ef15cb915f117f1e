//go:build unix

package local

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/base/directio"
)

// O_NONBLOCK keeps a FIFO that someone left in the vault from hanging its reader.
const readFlags = unix.O_RDONLY | unix.O_NONBLOCK

// file is a bare descriptor: package os would double the system calls that a small object costs.
type file int

func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func open(path string, flags int) (file, error) {
	var fd int
	err := uninterrupted(func() (err error) {
		fd, err = unix.Open(path, flags|unix.O_CLOEXEC, fileMode)
		return err
	})
	return file(fd), err
}

func create(path string) (file, error) { return open(path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL) }

func write(f file, data []byte, offset int64) error { return directio.WriteAt(int(f), data, offset) }

func (f file) Close() error { return unix.Close(int(f)) }

func (f file) sync() error { return uninterrupted(func() error { return unix.Fsync(int(f)) }) }

func syncOpen(f file) error {
	if err := f.sync(); err != nil {
		return err
	}
	return drainDrive(uintptr(f))
}

func syncFile(path string) error {
	f, err := open(path, unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.sync()
}

func syncDir(path string) error {
	// Some shares and FUSE file systems have no way to flush a directory.
	if err := syncFile(path); !errors.Is(err, unix.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}

func rename(from, to string) error {
	return uninterrupted(func() error { return unix.Rename(from, to) })
}

func removeFile(path string) error { return uninterrupted(func() error { return unix.Unlink(path) }) }

func removeDir(path string) error { return uninterrupted(func() error { return unix.Rmdir(path) }) }

func isFull(errno syscall.Errno) bool { return errno == unix.ENOSPC || errno == unix.EDQUOT }

func isReadOnly(errno syscall.Errno) bool { return errno == unix.EROFS }

func openToRead(path string) (*os.File, error) { return os.OpenFile(path, readFlags, 0) }
