package local

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/windows"
)

type file = *os.File

func create(path string) (file, error) {
	return openShared(path, windows.GENERIC_WRITE, windows.CREATE_NEW)
}

// openShared opens a file or a directory as Unix does: others may still rename or delete it.
func openShared(path string, access, disposition uint32) (*os.File, error) {
	// Only in this form may a path be longer than 260 characters.
	long := `\\?\` + path
	if strings.HasPrefix(path, `\\?\`) || strings.HasPrefix(path, `\\.\`) {
		long = path
	} else if strings.HasPrefix(path, `\\`) {
		long = `\\?\UNC` + path[1:]
	}
	name, err := windows.UTF16PtrFromString(long)
	if err != nil {
		return nil, err
	}
	const share = windows.FILE_SHARE_READ | windows.FILE_SHARE_WRITE | windows.FILE_SHARE_DELETE
	h, err := windows.CreateFile(name, access, share, nil, disposition, windows.FILE_FLAG_BACKUP_SEMANTICS, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(h), path), nil
}

func write(f file, data []byte, offset int64) error {
	_, err := f.WriteAt(data, offset)
	return err
}

func syncOpen(f file) error { return f.Sync() }

func syncFile(path string) error { return syncPath(path, os.O_WRONLY) }

func syncPath(path string, flags int) error {
	f, err := os.OpenFile(path, flags, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

func syncDir(path string) error {
	err := syncPath(path, os.O_WRONLY|windows.O_FILE_FLAG_BACKUP_SEMANTICS)
	// Only some of Windows' file systems let a directory be flushed.
	for _, cannot := range []error{os.ErrPermission, errors.ErrUnsupported, syscall.EISDIR,
		windows.ERROR_INVALID_FUNCTION, windows.ERROR_INVALID_PARAMETER, windows.ERROR_SHARING_VIOLATION} {
		if errors.Is(err, cannot) {
			return nil
		}
	}
	return err
}

// patiently waits out a reader or a virus scanner that has the file open.
func patiently(call func() error) error {
	for pause := time.Millisecond; ; pause *= 2 {
		err := call()
		busy := errors.Is(err, windows.ERROR_SHARING_VIOLATION) || errors.Is(err, windows.ERROR_ACCESS_DENIED)
		if !busy || pause > time.Second {
			return err
		}
		time.Sleep(pause)
	}
}

// openToRead waits out a rename that is under way.
func openToRead(path string) (f *os.File, err error) {
	wantDir := strings.HasSuffix(path, `\`)
	if path = filepath.Clean(path); wantDir {
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			return nil, syscall.ENOTDIR
		}
	}
	err = patiently(func() error {
		f, err = openShared(path, windows.GENERIC_READ, windows.OPEN_EXISTING)
		return err
	})
	return f, err
}

func rename(from, to string) error { return patiently(func() error { return os.Rename(from, to) }) }

func removeFile(path string) error { return patiently(func() error { return os.Remove(path) }) }

func removeDir(path string) error {
	if info, err := os.Lstat(path); err != nil || !info.IsDir() {
		return errors.Join(err, syscall.EINVAL)
	}
	return os.Remove(path)
}

func isFull(errno syscall.Errno) bool {
	return errno == windows.ERROR_DISK_FULL || errno == windows.ERROR_HANDLE_DISK_FULL || errno == windows.ERROR_DISK_QUOTA_EXCEEDED
}

func isReadOnly(errno syscall.Errno) bool { return errno == windows.ERROR_WRITE_PROTECT }
