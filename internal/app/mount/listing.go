//go:build (linux && !arm && !386) || darwin

package mount

import (
	"context"
	"iter"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

// listing is an open directory. It holds one page of the index at a time. The library
// makes its calls one after another.
type listing struct {
	dir  *node
	next func() (fuse.DirEntry, bool)
	stop func()
	// offset counts the names that were given.
	offset uint64
	// failed is the answer at the end, after all the names that can be read.
	failed syscall.Errno
}

var _ interface {
	fs.FileReaddirenter
	fs.FileReleasedirer
	fs.FileSeekdirer
} = (*listing)(nil)

func (l *listing) names(yield func(fuse.DirEntry) bool) {
	self := l.dir.id.inode()
	above := self
	if _, parent := l.dir.Parent(); parent != nil {
		above = parent.StableAttr().Ino
	}
	if !yield(fuse.DirEntry{Name: ".", Mode: syscall.S_IFDIR, Ino: self}) || !yield(fuse.DirEntry{Name: "..", Mode: syscall.S_IFDIR, Ino: above}) {
		return
	}
	for c, err := range l.dir.children(&l.dir.child) {
		if err != nil {
			l.failed = l.dir.fail(l.dir.entry.Path, err)
		} else if !yield(fuse.DirEntry{Name: c.name, Mode: unixMode(c.entry.Mode), Ino: c.id.inode()}) {
			return
		}
	}
}

func (l *listing) Readdirent(context.Context) (*fuse.DirEntry, syscall.Errno) {
	if l.next == nil {
		l.next, l.stop = iter.Pull(l.names)
	}
	var entry fuse.DirEntry
	var more bool
	if ended := l.dir.use(func() error { entry, more = l.next(); return nil }); ended != nil {
		return nil, syscall.EIO
	}
	if !more {
		return nil, l.failed
	}
	l.offset++
	entry.Off = l.offset
	return &entry, 0
}

func (l *listing) Seekdir(ctx context.Context, offset uint64) syscall.Errno {
	if offset < l.offset || l.failed != 0 {
		l.Releasedir(ctx, 0)
		*l = listing{dir: l.dir}
	}
	for l.offset < offset {
		if entry, errno := l.Readdirent(ctx); entry == nil {
			return errno
		}
	}
	return 0
}

func (l *listing) Releasedir(context.Context, uint32) {
	if l.stop != nil {
		l.stop()
	}
}
