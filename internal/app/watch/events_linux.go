package watch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	gosync "sync"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

const wanted = unix.IN_MODIFY | unix.IN_CLOSE_WRITE | unix.IN_ATTRIB | unix.IN_CREATE | unix.IN_DELETE | unix.IN_MOVE |
	unix.IN_DELETE_SELF | unix.IN_MOVE_SELF | unix.IN_EXCL_UNLINK | unix.IN_ONLYDIR | unix.IN_DONT_FOLLOW

var (
	errTooFew = hint.With(errors.New("it has more directories than the system will watch"),
		"raise fs.inotify.max_user_watches with sysctl, and start this again")
	errTwice  = errors.New("a directory is mounted in it twice")
	errRemote = errors.New("a network file system in it does not tell of what other machines change")
)

// isRemote is true of NFS, the three kinds of SMB, FUSE, 9P, Ceph, both AFS, Coda, GFS2, OCFS2, Lustre and VirtualBox's shares.
func isRemote(magic uint32) bool {
	return slices.Contains([]uint32{
		0x6969, 0x517b, 0xff534d42, 0xfe534d42, 0x65735546, 0x1021997, 0xc36400, 0x5346414f, 0x6b414653,
		0x73757245, 0x1161970, 0x7461636f, 0xbd00bd0, 0x786f4256,
	}, magic)
}

// inotify has a watch on each directory that a scan has entered, so none on what the rules leave out.
type inotify struct {
	source  string
	fd      int
	file    *os.File
	changed changedFunc
	done    chan struct{}
	// add is unix.InotifyAddWatch, or in a test one with a low limit.
	add func(fd int, path string, mask uint32) (int, error)

	mu gosync.Mutex
	// root is the source without symlinks, or if that is a file its directory, in which it is called leaf.
	root, leaf string
	watches    map[int32]watched
	exhausted  bool
}

type watched struct {
	dir     string
	entered bool
}

func listen(source string, changed changedFunc) events {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return deaf{fmt.Errorf("the system will not tell of changes: %w", err)}
	}
	n := &inotify{
		source: source, fd: fd, file: os.NewFile(uintptr(fd), "inotify"), changed: changed, done: make(chan struct{}),
		add: unix.InotifyAddWatch, watches: map[int32]watched{},
	}
	go n.read()
	return n
}

func (n *inotify) Enter(dir string) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.exhausted {
		return errTooFew
	}
	if dir == "" {
		n.root, n.leaf = resolved(n.source), ""
		if info, err := os.Stat(n.root); err == nil && !info.IsDir() {
			n.root, n.leaf = filepath.Split(n.root)
		}
	}
	path := filepath.Join(n.root, dir)
	switch wd, err := n.add(n.fd, path, wanted); {
	case errors.Is(err, unix.ENOSPC):
		// Other programs need watches too, and some of them would not be enough.
		n.exhausted = true
		n.sweep(func(watched) bool { return false })
		return errTooFew
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENOTDIR), errors.Is(err, unix.EACCES):
		return nil // The scan finds that too, and the directory above tells when it changes.
	case err != nil:
		return fmt.Errorf("a directory in it cannot be watched: %w", err)
	default:
		former, known := n.watches[int32(wd)]
		n.watches[int32(wd)] = watched{dir, true} // A directory that has moved keeps its number.
		if known && former.dir != dir && isSame(filepath.Join(n.root, former.dir), path) {
			return errTwice
		}
	}
	var fs unix.Statfs_t
	if unix.Statfs(path, &fs) == nil && isRemote(uint32(fs.Type)) {
		return errRemote
	}
	return nil
}

// isSame reports whether two paths with no symlink in them are one directory.
func isSame(a, b string) bool {
	first, _ := os.Lstat(a)
	second, _ := os.Lstat(b)
	return os.SameFile(first, second) && resolved(a) == a
}

func (n *inotify) Sweep() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.sweep(func(w watched) bool { return w.entered })
}

func (n *inotify) sweep(stays func(watched) bool) {
	for wd, w := range n.watches {
		if stays(w) {
			n.watches[wd] = watched{dir: w.dir}
		} else {
			delete(n.watches, wd)
			_, _ = unix.InotifyRmWatch(n.fd, uint32(wd)) // It fails only if the watch is gone already.
		}
	}
}

func (n *inotify) Close() {
	_ = n.file.Close()
	<-n.done
}

func (n *inotify) read() {
	defer close(n.done)
	buffer := make([]byte, 64<<10)
	for {
		size, err := n.file.Read(buffer)
		if err != nil {
			return
		}
		for rest := buffer[:size]; len(rest) >= unix.SizeofInotifyEvent; {
			wd, mask := int32(binary.NativeEndian.Uint32(rest)), binary.NativeEndian.Uint32(rest[4:])
			end := unix.SizeofInotifyEvent + int(binary.NativeEndian.Uint32(rest[12:]))
			if path, ours := n.pathOf(wd, mask, string(bytes.TrimRight(rest[unix.SizeofInotifyEvent:end], "\x00"))); ours {
				n.changed(path, mask&(unix.IN_MODIFY|unix.IN_CLOSE_WRITE|unix.IN_ATTRIB) != 0)
			}
			rest = rest[end:]
		}
	}
}

func (n *inotify) pathOf(wd int32, mask uint32, name string) (path string, ours bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	w, known := n.watches[wd]
	switch {
	case mask&(unix.IN_Q_OVERFLOW|unix.IN_UNMOUNT) != 0:
		return "", true
	case mask&unix.IN_IGNORED != 0:
		delete(n.watches, wd)
		return "", false
	case n.leaf != "":
		return "", known && (name == n.leaf || name == "")
	}
	return manifest.Join(w.dir, name), known
}
