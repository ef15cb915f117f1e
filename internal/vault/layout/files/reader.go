package files

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"sync"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

const (
	// Objects up to maxPrefetched are fetched ahead, many at once. A larger one is
	// streamed when its turn comes: from a directory in one request, and otherwise by many ranges.
	maxPrefetched = 8 << 20
	prefetchBytes = 48 << 20
	streamedBytes = 36 << 20
)

var errSwapped = fmt.Errorf("%w: the object holds another file, or another version of it", crypt.ErrDamaged)

type reader struct {
	*Layout
	folder  string
	planner inflight.Queue
	// Streams have a budget of their own, since later files may hold all of the other.
	budget, streams *inflight.Budget
}

// NewReader implements layout.Layout.
func (l *Layout) NewReader(folder string) layout.Reader {
	return &reader{Layout: l, folder: folder, budget: inflight.NewBudget(prefetchBytes), streams: inflight.NewBudget(streamedBytes)}
}

func (r *reader) Expect(context.Context, *manifest.Entry) error { return nil }
func (r *reader) Close()                                        {}

// slot is one file of a batch.
type slot struct {
	entry *manifest.Entry
	ready sync.WaitGroup
	// cost is what the slot holds of the budget, and 0 for a file that is streamed.
	cost int64
	data []byte
	err  error
}

type fetched struct {
	*reader
	ctx    context.Context
	cancel context.CancelFunc
	slots  []slot
}

func (r *reader) Fetch(ctx context.Context, files []*manifest.Entry) layout.Fetched {
	ctx, cancel := context.WithCancel(ctx)
	slots := make([]slot, len(files))
	for i, e := range files {
		slots[i].entry = e
		slots[i].ready.Add(1)
	}
	r.planner.Add(func() {
		for i := range slots {
			if s := &slots[i]; !r.start(ctx, s) {
				s.ready.Done()
			}
		}
	})
	return &fetched{r, ctx, cancel, slots}
}

// start reports whether it left a goroutine to fill s.
func (r *reader) start(ctx context.Context, s *slot) bool {
	size := r.Health.Replaced.Resolve(s.entry.Content.Object).Size
	if size > maxPrefetched {
		return false
	}
	cost := bufpool.Cost(int(s.entry.Size))
	if s.err = r.budget.Take(ctx, cost); s.err != nil {
		return false
	}
	s.cost = cost
	if s.err = r.Limiter.Acquire(ctx); s.err != nil {
		return false
	}
	go func() {
		defer s.ready.Done()
		defer r.Limiter.Release(int(size))
		s.data = bufpool.Get(int(s.entry.Size))
		s.err = r.readWhole(ctx, r.find(ctx, r.folder, s.entry), s.entry, s.data)
	}()
	return true
}

func (f *fetched) Next(w io.Writer) error {
	s := &f.slots[0]
	defer f.drop()
	if s.ready.Wait(); s.err != nil {
		return s.err
	}
	if s.cost == 0 {
		return f.stream(f.ctx, f.find(f.ctx, f.folder, s.entry), s.entry, w)
	}
	_, err := bytes.NewReader(s.data).WriteTo(w)
	return err
}

func (f *fetched) drop() {
	s := &f.slots[0]
	s.ready.Wait()
	bufpool.Put(s.data)
	f.budget.Give(s.cost)
	s.data, f.slots = nil, f.slots[1:]
}

func (f *fetched) Close() {
	f.cancel()
	// The planner may be waiting for an earlier batch, which the caller closes later.
	go func() {
		for len(f.slots) > 0 {
			f.drop()
		}
	}()
}

// read gives use the object's contents, and checks that it is the one that the index names.
func (l *Layout) read(ctx context.Context, o stored, e *manifest.Entry, use func(contents io.Reader) ([32]byte, error)) error {
	body, err := objectio.Open(ctx, l.Backend, o.name, 0, -1)
	if err != nil {
		return err
	}
	return l.readFrom(body, o, e, use)
}

// readFrom is read of an object that is open. It closes body.
func (l *Layout) readFrom(body io.ReadCloser, o stored, e *manifest.Entry, use func(contents io.Reader) ([32]byte, error)) error {
	defer objectio.Close(body)
	in := bufferedReaders.Get().(*bufio.Reader)
	defer bufferedReaders.Put(in)
	in.Reset(body)
	contents, err := crypt.NewReader(in, l.Ring, e.Size)
	if err != nil {
		return err
	}
	if contents.Salt() != o.Salt {
		return errSwapped
	}
	sum, err := use(contents)
	if err == nil && sum != e.SHA256 {
		return errSwapped
	}
	return err
}

var bufferedReaders = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, 64<<10) }}

func (l *Layout) readWhole(ctx context.Context, o stored, e *manifest.Entry, data []byte) error {
	return l.read(ctx, o, e, func(contents io.Reader) (sum [32]byte, err error) {
		if err = objectio.Fill(contents, data); err == nil {
			_, err = io.Copy(io.Discard, contents) // The object's end is checked too.
		}
		return sha256.Sum256(data), err
	})
}

func (r *reader) stream(ctx context.Context, o stored, e *manifest.Entry, w io.Writer) error {
	write := func(contents io.Reader) ([32]byte, error) {
		// One goroutine fetches and decrypts, a second hashes, and this one writes.
		hash := sha256.New()
		opened := inflight.ReadAhead(contents)
		defer opened.Close()
		hashed := inflight.ReadAhead(io.TeeReader(opened, hash))
		_, err := hashed.WriteTo(w)
		hashed.Close()
		return [32]byte(hash.Sum(nil)), err
	}
	if objectio.IsNear(r.Backend) {
		return r.read(ctx, o, e, write)
	}
	return r.readFrom(objectio.OpenWide(ctx, r.Backend, r.Limiter, r.streams, o.name, o.Size), o, e, write)
}
