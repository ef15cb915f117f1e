//go:build (linux && !arm && !386) || darwin

package mount

import (
	"context"
	"fmt"
	"io"
	"slices"
	stdsync "sync"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

const (
	// A fetch ahead takes half as much as has been read in a row, within these bounds.
	// A program that started at the beginning is likely to want it all.
	leastAhead, leastAheadFromStart, mostAhead = 128 << 10, 1 << 20, 4 << 20
	// spansAhead is how many such fetches one open file holds, the one being read included.
	spansAhead = 2
	// allAhead bounds those of all files together.
	allAhead = 64 << 20
)

// allowance counts the bytes that are held for reading ahead.
type allowance struct{ held atomic.Int64 }

func (a *allowance) take(bytes int64) bool {
	if a.held.Add(bytes) > allAhead {
		a.give(bytes)
		return false
	}
	return true
}

func (a *allowance) give(bytes int64) { a.held.Add(-bytes) }

// file is an open file.
type file struct {
	node *node

	mu stdsync.Mutex
	// contents is opened by the first read that the kernel's cache cannot answer.
	contents io.ReaderAt
	cancel   context.CancelFunc
	// The reads from start to end came in a row, and spans follow on from them.
	start, end int64
	spans      []*span
	// wary is set once a fetch has failed. From then on only what is asked for is read,
	// so that damage costs no more than its own chapter or block.
	wary     bool
	reported bool
}

// span is a part of a file that is fetched ahead. Its data and err are valid once done is closed.
type span struct {
	start, end int64
	done       chan struct{}
	data       []byte
	err        error
}

var _ interface {
	fs.FileReader
	fs.FileReleaser
} = (*file)(nil)

func (f *file) Read(_ context.Context, dest []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	f.mu.Lock()
	defer f.mu.Unlock()
	e := &f.node.entry
	dest = dest[:max(min(int64(len(dest)), e.Size-offset), 0)]
	err := f.read(dest, offset)
	if err == nil {
		return fuse.ReadResultData(dest), 0
	}
	if f.wary = true; f.reported {
		return nil, syscall.EIO // The kernel tries again page by page.
	}
	f.reported = true
	return nil, f.node.fail(e.Path, fmt.Errorf("revision %s: %w", e.Revision, err))
}

func (f *file) read(dest []byte, offset int64) error {
	if len(dest) == 0 {
		return nil
	}
	if err := f.open(); err != nil {
		return err
	}
	// A reader seems to skip whatever the kernel has in its cache.
	if i := slices.IndexFunc(f.spans, func(s *span) bool { return s.start <= offset && offset < s.end }); i >= 0 {
		f.drop(i)
	} else if offset != f.end {
		f.drop(len(f.spans))
		f.start = offset
	}
	if offset > f.start {
		f.fetchAhead(offset)
	}
	f.end = offset + int64(len(dest))
	for len(dest) > 0 && len(f.spans) > 0 {
		s := f.spans[0]
		if <-s.done; s.err != nil {
			f.wary = true
			f.drop(len(f.spans))
			break
		}
		n := copy(dest, s.data[offset-s.start:])
		if dest, offset = dest[n:], offset+int64(n); offset == s.end {
			f.drop(1)
		}
	}
	return f.fill(dest, offset)
}

func (f *file) open() error {
	if f.contents != nil {
		return nil
	}
	return f.node.use(func() error {
		ctx, cancel := context.WithCancel(f.node.ctx)
		contents, err := f.node.view.Open(ctx, f.node.entry)
		if err != nil {
			cancel()
			return err
		}
		f.contents, f.cancel = contents, cancel
		return nil
	})
}

// fill reads all of dest. The kernel would take anything less for the end of the file.
func (f *file) fill(dest []byte, offset int64) error {
	if len(dest) == 0 {
		return nil
	}
	return f.node.use(func() error {
		if n, err := f.contents.ReadAt(dest, offset); n < len(dest) {
			return err
		}
		return nil
	})
}

func (f *file) fetchAhead(offset int64) {
	least := int64(leastAhead)
	if f.start == 0 {
		least = leastAheadFromStart
	}
	for !f.wary && len(f.spans) < spansAhead {
		s, before := &span{start: offset, done: make(chan struct{})}, (*span)(nil)
		if len(f.spans) > 0 {
			before = f.spans[len(f.spans)-1]
			s.start = before.end
		}
		size := min(max((offset-f.start)/2, least), mostAhead, f.node.entry.Size-s.start)
		if s.end = s.start + size; size == 0 || !f.node.ahead.take(size) {
			return
		}
		f.spans = append(f.spans, s)
		go func() {
			defer close(s.done)
			// Two spans may share a block, which is fetched once only if they go in order.
			if before != nil {
				<-before.done
			}
			s.data = make([]byte, size)
			s.err = f.fill(s.data, s.start)
		}()
	}
}

// drop lets go of the first spans. One that is still being fetched counts until it is done.
func (f *file) drop(count int) {
	for _, s := range f.spans[:count] {
		go func() {
			<-s.done
			f.node.ahead.give(s.end - s.start)
		}()
	}
	clear(f.spans[:count])
	f.spans = f.spans[count:]
}

func (f *file) Release(context.Context) syscall.Errno {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.drop(len(f.spans)); f.cancel != nil {
		f.cancel()
	}
	return 0
}
