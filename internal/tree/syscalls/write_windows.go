package syscalls

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

// SymlinkModes says whether a symlink has permission bits of its own.
const SymlinkModes = false

// CheckName refuses a name that this system cannot give to a file.
func CheckName(name string) error { return checkWindowsName(name) }

// IsFull reports whether err means that the disk or the user's quota is full.
func IsFull(err error) bool {
	return errors.Is(err, windows.ERROR_DISK_FULL) || errors.Is(err, windows.ERROR_HANDLE_DISK_FULL) ||
		errors.Is(err, windows.ERROR_DISK_QUOTA_EXCEEDED)
}

// IsReadOnly reports whether err means that the whole file system cannot be written.
func IsReadOnly(err error) bool { return errors.Is(err, windows.ERROR_WRITE_PROTECT) }

// Create makes a new file and opens it for writing. It inherits its access list.
func (d Dir) Create(name string, _ uint32) (File, error) {
	file, err := os.OpenFile(d.join(name), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	return File{file}, bare(err)
}

// Mkdir makes a directory.
func (d Dir) Mkdir(name string, _ uint32) error { return bare(os.Mkdir(d.join(name), 0o700)) }

// Symlink makes a symlink: a directory link if the target is a directory by now. For a user
// who may not, it makes a junction if that can lead to the target.
func (d Dir) Symlink(name, target string) error {
	target = filepath.FromSlash(target)
	err := bare(os.Symlink(target, d.join(name)))
	if errors.Is(err, windows.ERROR_PRIVILEGE_NOT_HELD) && suitsJunction(target) {
		return d.junction(name, target)
	}
	if err == nil {
		// Wine reports success and makes nothing.
		if _, err = d.Lstat(name); errors.Is(err, fs.ErrNotExist) {
			return errors.New("this system makes no symlinks")
		}
	}
	return err
}

// Mknod always fails.
func (Dir) Mknod(string, manifest.Kind, uint32, uint32) error {
	return errors.New("there are no FIFOs or device files on Windows")
}

// Link makes name a hard link to the node that is called old in from.
func (d Dir) Link(name string, from Dir, old string) error {
	return bare(os.Link(from.join(old), d.join(name)))
}

// RenameNew renames old to name, or fails with fs.ErrExist if name is taken.
func (d Dir) RenameNew(old, name string) error {
	from, err := windows.UTF16PtrFromString(d.join(old))
	if err != nil {
		return err
	}
	to, err := windows.UTF16PtrFromString(d.join(name))
	if err != nil {
		return err
	}
	return windows.MoveFileEx(from, to, 0)
}

// Replace renames old to name, over anything but a directory.
func (d Dir) Replace(old, name string) error {
	err := os.Rename(d.join(old), d.join(name))
	// A read-only file or a directory link cannot be renamed over.
	if errors.Is(err, windows.ERROR_ACCESS_DENIED) && d.Remove(name) == nil {
		return d.RenameNew(old, name)
	}
	return inUse(bare(err))
}

// Remove removes anything but a directory.
func (d Dir) Remove(name string) error { return bare(os.Remove(d.join(name))) }

// RemoveDir removes an empty directory.
func (d Dir) RemoveDir(name string) error { return d.Remove(name) }

// Flush has nothing left to do after Finish: NTFS journals names itself.
func (Dir) Flush() error { return nil }

// WriteAt writes all of p.
func (f File) WriteAt(p []byte, offset int64) error {
	_, err := f.file.WriteAt(p, offset)
	return bare(err)
}

// AllowHoles prepares the file to have holes where nothing is written. Where that
// fails, the file system fills them with zeros.
func (f File) AllowHoles() {
	var returned uint32
	_ = windows.DeviceIoControl(windows.Handle(f.file.Fd()), windows.FSCTL_SET_SPARSE, nil, 0, nil, 0, &returned, nil)
}

// Truncate sets the file's size.
func (f File) Truncate(size int64) error { return bare(f.file.Truncate(size)) }

// StartFlush does nothing here.
func (File) StartFlush(_, _ int64) {}

// Finish puts a written file on disk and closes it.
func (f File) Finish() error { return errors.Join(bare(f.file.Sync()), f.Close()) }

// Node is the metadata of an open file, or of a name in a directory.
type Node struct {
	dir  Dir
	name string
	file *os.File
}

// Node returns the metadata of name. If that is a symlink, it is the link's own.
func (d Dir) Node(name string) Node { return Node{dir: d, name: name} }

// Node returns the file's metadata.
func (f File) Node() Node { return Node{file: f.file} }

// Created returns the metadata of f, which is open for writing as name in d.
func (Dir) Created(f File, _ string) Node { return f.Node() }

// Stat describes the node.
func (n Node) Stat() (Stat, error) {
	if n.file != nil {
		return File{n.file}.Stat()
	}
	return n.dir.Lstat(n.name)
}

// with gives use a handle of the node, with at least the given access, and what it says now.
func (n Node) with(access uint32, use func(windows.Handle, basicInfo) error) (err error) {
	var h windows.Handle
	if n.file != nil {
		h = windows.Handle(n.file.Fd())
	} else {
		if h, err = n.dir.handle(n.name, windows.FILE_READ_ATTRIBUTES|access); err != nil {
			return err
		}
		defer func() { _ = windows.CloseHandle(h) }()
	}
	info, err := query[basicInfo](h, windows.FileBasicInfo)
	if err != nil {
		return err
	}
	return use(h, info)
}

// change sets the fields that edit gives a value other than zero.
func (n Node) change(edit func(old basicInfo) basicInfo) error {
	return n.with(windows.FILE_WRITE_ATTRIBUTES, func(h windows.Handle, info basicInfo) error {
		info = edit(info)
		return windows.SetFileInformationByHandle(h, windows.FileBasicInfo, (*byte)(unsafe.Pointer(&info)), uint32(unsafe.Sizeof(info)))
	})
}

// Chmod makes a file read-only if its owner may not write it. No other bit has a meaning here.
func (n Node) Chmod(mode uint32) error {
	return n.change(func(old basicInfo) basicInfo {
		if old.attributes&windows.FILE_ATTRIBUTE_DIRECTORY != 0 {
			return basicInfo{}
		}
		attributes := old.attributes&^windows.FILE_ATTRIBUTE_READONLY | windows.FILE_ATTRIBUTE_NORMAL
		if mode&0o200 == 0 {
			attributes |= windows.FILE_ATTRIBUTE_READONLY
		}
		return basicInfo{attributes: attributes}
	})
}

// SetMtime sets the modification time, cut to 100 ns and clamped to the years 1601 to 30827.
func (n Node) SetMtime(t manifest.Time) error {
	const lastSecond = 1<<63/ticksPerSecond - secondsTo1970 - 1
	ticks := (min(max(t.Sec, -secondsTo1970), lastSecond)+secondsTo1970)*ticksPerSecond + int64(t.Nsec/100)
	return n.change(func(basicInfo) basicInfo { return basicInfo{write: max(ticks, 1)} })
}

// Chown always fails: owners here are not numbers.
func (Node) Chown(_, _ uint32) error { return errors.ErrUnsupported }
