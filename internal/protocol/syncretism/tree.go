package syncretism

import (
	"context"
	"crypto/sha3"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

// file is a regular file of a tree, as it was when the tree was listed.
type file struct {
	entry
	info fs.FileInfo
}

// lister finds a tree's files in the original's order: by name, depth first.
type lister struct {
	root *os.Root
	// ignored hears of what the protocol leaves out, and unreadable of directories
	// whose contents are unknown.
	ignored, unreadable func(path string, why error)

	device uint64
	files  []file
}

func (l *lister) list(ctx context.Context) ([]file, error) {
	top, err := l.root.Stat(".")
	if err != nil {
		return nil, err
	}
	l.device = deviceOf(top)
	l.descend(ctx, ".")
	return l.files, ctx.Err()
}

func (l *lister) descend(ctx context.Context, dir string) {
	children, err := readDir(l.root, dir)
	if err != nil {
		l.unreadable(dir, err)
		return
	}
	for _, info := range children {
		name := path.Join(dir, info.Name())
		switch {
		case ctx.Err() != nil:
			return
		case info.IsDir() && deviceOf(info) != l.device:
			l.ignored(name, errors.New("it is on another file system"))
		case info.IsDir():
			l.descend(ctx, name)
		case !info.Mode().IsRegular():
			l.ignored(name, errors.New("the protocol carries only regular files"))
		default:
			l.add(name, info)
		}
	}
}

func (l *lister) add(name string, info fs.FileInfo) {
	if why := carriable(name); why != nil {
		l.ignored(name, why)
		return
	}
	l.files = append(l.files, file{describe(name, info), info})
}

func readDir(root *os.Root, name string) ([]fs.FileInfo, error) {
	dir, err := root.OpenFile(name, openForReading, 0)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	children, err := dir.Readdir(-1)
	slices.SortFunc(children, func(a, b fs.FileInfo) int { return strings.Compare(a.Name(), b.Name()) })
	return children, err
}

// openRegular opens a listed file, which may have become something else since.
func openRegular(root *os.Root, name string) (*os.File, fs.FileInfo, error) {
	f, err := root.OpenFile(name, openForReading, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = errors.New("it is no longer a regular file")
	}
	if err != nil {
		return nil, nil, errors.Join(err, f.Close())
	}
	return f, info, nil
}

// fillDigests hashes files on every core. One that cannot be read keeps a digest of
// zeros, which equals no other, so it is treated as changed.
func fillDigests(ctx context.Context, root *os.Root, files []*file) error {
	var next atomic.Int64
	var workers sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), len(files)) {
		workers.Go(func() {
			buffer := make([]byte, 128<<10)
			for i := next.Add(1); i <= int64(len(files)) && ctx.Err() == nil; i = next.Add(1) {
				files[i-1].Digest = digestOf(ctx, root, files[i-1].path, buffer)
			}
		})
	}
	workers.Wait()
	return ctx.Err()
}

func digestOf(ctx context.Context, root *os.Root, name string, buffer []byte) digest {
	f, _, err := openRegular(root, name)
	if err != nil {
		return digest{}
	}
	defer f.Close()
	hash := sha3.New256()
	if _, err := io.CopyBuffer(hash, interruptible{ctx, f}, buffer); err != nil {
		return digest{}
	}
	return digest(hash.Sum(nil))
}

// interruptible is a reader that stops when its context ends.
type interruptible struct {
	ctx context.Context
	r   io.Reader
}

func (i interruptible) Read(p []byte) (int, error) {
	if err := i.ctx.Err(); err != nil {
		return 0, err
	}
	return i.r.Read(p)
}
