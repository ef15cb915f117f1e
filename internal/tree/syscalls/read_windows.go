package syscalls

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/quire-backup/quire/internal/base/directio"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Dir is a directory, known by its extended-length path. Links are refused when it is
// opened, but one that is swapped in later goes unnoticed.
type Dir struct {
	path string
}

// File is an open regular file.
type File struct {
	file *os.File
}

// Open opens a directory by a path of the system's, following symlinks.
func Open(path string) (Dir, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return Dir{}, err
	}
	switch {
	case strings.HasPrefix(path, `\\?\`), strings.HasPrefix(path, `\\.\`):
	case strings.HasPrefix(path, `\\`):
		path = `\\?\UNC` + path[1:]
	default:
		path = `\\?\` + path
	}
	d := Dir{path}
	st, err := d.Lstat(".")
	if err == nil && st.Kind != manifest.Directory {
		err = syscall.ENOTDIR
	}
	return d, err
}

func (d Dir) join(name string) string {
	if name == "." {
		return d.path
	}
	return strings.TrimSuffix(d.path, `\`) + `\` + name
}

// Reach opens the directory at path.
func (d Dir) Reach(path string) (Dir, error) {
	for name := range strings.SplitSeq(path, "/") {
		st, err := d.Lstat(name)
		if err != nil {
			return d, err
		}
		if st.Kind != manifest.Directory {
			return d, windows.ERROR_DIRECTORY
		}
		d.path = d.join(name)
	}
	return d, nil
}

// OpenDir opens the directory at path.
func (d Dir) OpenDir(path string) (Dir, error) { return d.Reach(path) }

// Close releases the directory.
func (Dir) Close() {}

// handle opens name itself, not what it links to or stands for.
func (d Dir) handle(name string, access uint32) (windows.Handle, error) {
	flags := uint32(windows.FILE_FLAG_OPEN_NO_RECALL)
	if name != "." {
		flags |= windows.FILE_FLAG_OPEN_REPARSE_POINT
	}
	return d.open(name, access, flags)
}

// open locks no other program out, not even from renaming or deleting the file.
func (d Dir) open(name string, access, flags uint32) (windows.Handle, error) {
	if strings.ContainsAny(name, `\:`) {
		return 0, windows.ERROR_INVALID_NAME
	}
	path, err := windows.UTF16PtrFromString(d.join(name))
	if err != nil {
		return 0, err
	}
	const share = windows.FILE_SHARE_READ | windows.FILE_SHARE_WRITE | windows.FILE_SHARE_DELETE
	return windows.CreateFile(path, access, share, nil, windows.OPEN_EXISTING, flags|windows.FILE_FLAG_BACKUP_SEMANTICS, 0)
}

func (d Dir) openFile(path string) (_ File, err error) {
	parent, name := manifest.Split(path)
	if parent != "" {
		if d, err = d.Reach(parent); err != nil {
			return File{}, err
		}
	}
	err = d.Node(name).with(0, func(h windows.Handle, _ basicInfo) error {
		st, err := statHandle(h)
		if err == nil && st.Kind != manifest.File {
			return ErrNotFile
		}
		if err == nil && st.InCloud {
			return ErrPlaceholder
		}
		return err
	})
	if err != nil {
		return File{}, err
	}
	// Deduplicated and cloud files are reparse points that must be followed to give their contents.
	h, err := d.open(name, windows.GENERIC_READ, windows.FILE_FLAG_SEQUENTIAL_SCAN)
	if errors.Is(err, windows.ERROR_SHARING_VIOLATION) && userRegistry.MatchString(name) {
		return File{}, ErrUserRegistry
	}
	// A virus scanner, or a program that is saving, lets go at once.
	for wait := 10 * time.Millisecond; errors.Is(err, windows.ERROR_SHARING_VIOLATION) && wait < 500*time.Millisecond; wait *= 2 {
		time.Sleep(wait)
		h, err = d.open(name, windows.GENERIC_READ, windows.FILE_FLAG_SEQUENTIAL_SCAN)
	}
	if err != nil {
		return File{}, inUse(err)
	}
	return File{os.NewFile(uintptr(h), d.join(name))}, nil
}

// inUse gives plain words to the errors that another program's lock causes.
func inUse(err error) error {
	if errors.Is(err, windows.ERROR_SHARING_VIOLATION) || errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return hint.Errorf(err, "another program has it open and locked")
	}
	return err
}

// Lstat describes name.
func (d Dir) Lstat(name string) (Stat, error) {
	h, err := d.handle(name, windows.FILE_READ_ATTRIBUTES)
	if err != nil {
		return Stat{}, err
	}
	defer func() { _ = windows.CloseHandle(h) }()
	return statHandle(h)
}

// basicInfo is FILE_BASIC_INFO. Its times are in ticks of 100 ns since 1601.
type basicInfo struct {
	creation, access, write, change int64
	attributes, _                   uint32
}

const (
	ticksPerSecond = 10_000_000
	secondsTo1970  = 11_644_473_600
	// nameSurrogate is set in the tags of symlinks and junctions.
	nameSurrogate = 0x20000000
)

func timeOf(ticks int64) manifest.Time {
	return manifest.Time{Sec: ticks/ticksPerSecond - secondsTo1970, Nsec: int32(ticks % ticksPerSecond * 100)}
}

func query[T any](h windows.Handle, class uint32) (info T, err error) {
	err = windows.GetFileInformationByHandleEx(h, class, (*byte)(unsafe.Pointer(&info)), uint32(unsafe.Sizeof(info)))
	return info, err
}

func statHandle(h windows.Handle) (Stat, error) {
	var info windows.ByHandleFileInformation
	if err := windows.GetFileInformationByHandle(h, &info); err != nil {
		return Stat{}, err
	}
	basic, err := query[basicInfo](h, windows.FileBasicInfo)
	if err != nil {
		return Stat{}, err
	}
	var reparse struct{ _, tag uint32 }
	if basic.attributes&windows.FILE_ATTRIBUTE_REPARSE_POINT != 0 {
		if reparse, err = query[struct{ _, tag uint32 }](h, windows.FileAttributeTagInfo); err != nil {
			return Stat{}, err
		}
	}
	st := Stat{
		ID:    ID{uint64(info.VolumeSerialNumber), uint64(info.FileIndexHigh)<<32 | uint64(info.FileIndexLow)},
		Links: uint64(info.NumberOfLinks),
		Mtime: timeOf(basic.write), Ctime: timeOf(basic.change), Birth: timeOf(basic.creation),
	}
	switch {
	case reparse.tag&nameSurrogate != 0:
		st.Kind, st.Mode = manifest.Symlink, 0o777
	case basic.attributes&windows.FILE_ATTRIBUTE_DIRECTORY != 0:
		st.Kind, st.Mode = manifest.Directory, 0o755
	default:
		st.Kind, st.Mode = manifest.File, 0o644
		st.Size = int64(info.FileSizeHigh)<<32 | int64(info.FileSizeLow)
		st.InCloud = isWindowsPlaceholder(basic.attributes)
		st.Sparse = basic.attributes&windows.FILE_ATTRIBUTE_SPARSE_FILE != 0
		if basic.attributes&windows.FILE_ATTRIBUTE_READONLY != 0 {
			st.Mode = 0o444
		}
	}
	return st, nil
}

// List calls each for every child, in no order. The name is valid only during the call.
// buf is scratch space of ListBuffer bytes.
func (d Dir) List(buf []byte, each func(name []byte, kind manifest.Kind) error) error {
	dir, err := os.Open(d.path)
	if err != nil {
		return bare(err)
	}
	return listAndClose(dir, buf, each)
}

// Readlink returns the target of a symlink or a junction.
func (d Dir) Readlink(name string) (string, error) {
	target, err := os.Readlink(d.join(name))
	return filepath.ToSlash(target), bare(err)
}

// Stat describes the file.
func (f File) Stat() (Stat, error) { return statHandle(windows.Handle(f.file.Fd())) }

// Read implements io.Reader.
func (f File) Read(p []byte) (int, error) {
	n, err := f.file.Read(p)
	return n, inUse(bare(err))
}

// Sparse returns nil, since Read is as good here.
func (File) Sparse() *directio.Sparse { return nil }

// Rewind makes the next Read start at the beginning.
func (f File) Rewind() error {
	_, err := f.file.Seek(0, io.SeekStart)
	return bare(err)
}

// Close releases the file.
func (f File) Close() error { return bare(f.file.Close()) }
