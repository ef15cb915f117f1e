package packs

import (
	"cmp"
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
	"github.com/quire-backup/quire/internal/vault/packfile"
)

const (
	windowBytes   = 8 << 20
	windowParts   = 4096
	prefetchBytes = 64 << 20
	// A large file is read so many windows ahead. A store on this machine answers sooner, and needs fewer.
	windowsWaiting, nearWindowsWaiting = 8, 3
)

var errWrongContents = fmt.Errorf("%w: the contents do not match their checksum", crypt.ErrDamaged)

// reader fetches pieces a window at a time: each block of a window once, blocks
// that lie near each other in one request, and a tiny pack whole.
type reader struct {
	*Layout
	planner inflight.Queue
	budget  *inflight.Budget
	shared  *sharedBlocks
}

// NewReader implements layout.Layout.
func (l *Layout) NewReader(string) layout.Reader {
	return &reader{Layout: l, budget: inflight.NewBudget(prefetchBytes), shared: newSharedBlocks(l.Cache.TempDir)}
}

func (r *reader) Close() { r.shared.close() }

func (r *reader) Expect(ctx context.Context, e *manifest.Entry) error {
	err := r.eachPiece(ctx, e, func(ref manifest.Ref) error {
		ref, _, err := r.catalog.Locate(ctx, ref, nil)
		r.shared.expect(r.catalog.Around(ref.Place))
		return err
	})
	if objectio.IsDamage(err) {
		return nil // It is reported when the file's turn comes.
	}
	return err
}

// part is a piece of a file, or with no block the end of a file, or why it cannot be had.
type part struct {
	ref   manifest.Ref
	block *block
	err   error
}

type block struct {
	uses  int
	ready sync.WaitGroup
	packfile.Block
	err     error
	buffers [2][]byte
}

type pieceWindow struct {
	parts  []part
	blocks map[manifest.Place]*block
	cost   int64
}

type fetched struct {
	*reader
	ctx     context.Context
	cancel  context.CancelFunc
	files   []*manifest.Entry
	windows chan *pieceWindow
	current *pieceWindow
}

func (r *reader) Fetch(ctx context.Context, files []*manifest.Entry) layout.Fetched {
	ctx, cancel := context.WithCancel(ctx)
	waiting := windowsWaiting
	if objectio.IsNear(r.Backend) {
		waiting = nearWindowsWaiting
	}
	f := &fetched{reader: r, ctx: ctx, cancel: cancel, files: files, windows: make(chan *pieceWindow, waiting)}
	r.planner.Add(func() { f.plan(files) })
	return f
}

func (f *fetched) plan(files []*manifest.Entry) {
	defer close(f.windows)
	w := &pieceWindow{blocks: map[manifest.Place]*block{}}
	for _, e := range files {
		err := f.eachPiece(f.ctx, e, func(ref manifest.Ref) (err error) {
			if f.catalog.Listed() {
				if ref, _, err = f.catalog.Locate(f.ctx, ref, nil); err != nil {
					return err
				}
			}
			if w.blocks[ref.Place] == nil && w.cost >= windowBytes || len(w.parts) >= windowParts {
				if err := f.dispatch(w); err != nil {
					return err
				}
				w = &pieceWindow{blocks: map[manifest.Place]*block{}}
			}
			w.add(ref)
			return nil
		})
		if f.ctx.Err() != nil {
			return
		}
		w.parts = append(w.parts, part{err: err})
	}
	_ = f.dispatch(w) // It fails only with the context, which Next sees too.
}

func (w *pieceWindow) add(ref manifest.Ref) {
	b := w.blocks[ref.Place]
	if b == nil {
		b = new(block)
		b.ready.Add(1)
		w.blocks[ref.Place] = b
		plainSize := int(ref.Size)
		if plainSize <= packfile.MaxBundled {
			plainSize = packfile.BundleSize
		}
		w.cost += bufpool.Cost(max(plainSize, int(ref.Place.Length)))
	}
	b.uses++
	w.parts = append(w.parts, part{ref: ref, block: b})
}

// dispatch starts fetching a window's blocks and hands it to the batch's reader.
func (f *fetched) dispatch(w *pieceWindow) error {
	if err := f.budget.Take(f.ctx, w.cost); err != nil {
		return err
	}
	ranges := map[manifest.Place]*fetchedRange{}
	for place, b := range w.blocks {
		around := f.catalog.Around(place)
		if ranges[around] == nil {
			ranges[around] = &fetchedRange{place: around}
		}
		ranges[around].blocks, ranges[around].uses = append(ranges[around].blocks, place), ranges[around].uses+b.uses
	}
	var places []manifest.Place
	for place, r := range ranges {
		var first bool
		if r.shared, first = f.shared.use(place, r.uses); r.shared == nil || first {
			places = append(places, place)
			continue
		}
		go func() {
			raw, err := f.shared.read(r.shared)
			if err != nil {
				raw, err = f.catalog.ReadBlock(f.ctx, place)
			}
			f.openRange(w, r, raw, err)
		}()
	}
	runs := packfile.Runs(places, packfile.NearBytes)
	if !objectio.IsNear(f.Backend) {
		runs = packfile.Split(runs, objectio.RangeBytes+objectio.RangeBytes/2)
	}
	for _, run := range runs {
		go f.fetchRun(run, w, ranges)
	}
	f.windows <- w // Close drains the channel.
	return nil
}

// fetchedRange is a block of a window, or a tiny pack that holds some.
type fetchedRange struct {
	place  manifest.Place
	blocks []manifest.Place
	uses   int
	shared *sharedBlock
}

func (f *fetched) fetchRun(run packfile.Run, w *pieceWindow, ranges map[manifest.Place]*fetchedRange) {
	got := func(place manifest.Place, raw []byte, err error) {
		r := ranges[place]
		if r.shared != nil {
			f.shared.fill(r.shared, raw, err)
		}
		go f.openRange(w, r, raw, err)
	}
	err := f.Limiter.Do(f.ctx, run.Size(), func() error {
		f.catalog.ReadRun(f.ctx, run, got)
		return nil
	})
	for i := 0; err != nil && i < len(run); i++ {
		got(run[i], nil, err)
	}
}

func (f *fetched) openRange(w *pieceWindow, r *fetchedRange, raw []byte, failure error) {
	if r.place == r.blocks[0] {
		f.open(w.blocks[r.place], raw, failure)
		return
	}
	defer bufpool.Put(raw)
	for _, place := range r.blocks {
		part, err := []byte(nil), failure
		if err == nil {
			part = append(bufpool.Get(int(place.Length))[:0], raw[place.Offset:][:place.Length]...)
		} else if objectio.IsDamage(err) { // It may lie elsewhere in the pack.
			part, err = f.catalog.ReadBlock(f.ctx, place)
		}
		f.open(w.blocks[place], part, err)
	}
}

func (f *fetched) open(b *block, raw []byte, err error) {
	defer b.ready.Done()
	if b.buffers[0], b.err = raw, err; err != nil {
		return
	}
	b.Block, b.err = f.catalog.Open(raw, func(size int) []byte {
		b.buffers[1] = bufpool.Get(size)
		return b.buffers[1]
	})
	if b.buffers[1] != nil {
		bufpool.Put(raw)
		b.buffers[0] = nil
	}
}

func (f *fetched) nextPart() (part, bool) {
	for f.current == nil || len(f.current.parts) == 0 {
		if f.release(); !f.receive() {
			return part{}, false
		}
	}
	p := f.current.parts[0]
	f.current.parts = f.current.parts[1:]
	return p, true
}

func (f *fetched) receive() bool {
	f.current = <-f.windows
	return f.current != nil
}

func (f *fetched) release() {
	if f.current == nil {
		return
	}
	for _, b := range f.current.blocks {
		b.ready.Wait()
		bufpool.Put(b.buffers[0])
		bufpool.Put(b.buffers[1])
	}
	f.budget.Give(f.current.cost)
	f.current = nil
}

func (f *fetched) Next(w io.Writer) (err error) {
	e, hash := f.files[0], sha256.New()
	f.files = f.files[1:]
	for {
		p, ok := f.nextPart()
		switch {
		case !ok:
			return context.Cause(f.ctx)
		case p.block == nil:
			if err = cmp.Or(err, p.err); err == nil && [32]byte(hash.Sum(nil)) != e.SHA256 {
				err = errWrongContents
			}
			if len(f.current.parts) == 0 {
				f.release()
			}
			return err
		case err == nil:
			err = f.write(p, w, hash)
		case !objectio.IsDamage(err) && len(f.files) == 0:
			return err // Nothing more is wanted, so the rest of a large file is not fetched.
		}
	}
}

func (f *fetched) write(p part, w, hash io.Writer) error {
	p.block.ready.Wait()
	data, err := []byte(nil), p.block.err
	if err == nil {
		data, err = p.block.Piece(p.ref)
	}
	if objectio.IsDamage(err) {
		_, data, err = f.catalog.Read(f.ctx, p.ref, err)
	}
	if err != nil {
		return err
	}
	var hashing sync.WaitGroup
	defer hashing.Wait()
	if len(data) > packfile.MaxBundled {
		hashing.Go(func() { _, _ = hash.Write(data) })
	} else {
		_, _ = hash.Write(data)
	}
	_, err = w.Write(data)
	return err
}

func (f *fetched) Close() {
	f.cancel()
	// The planner may be waiting for an earlier batch, which the caller closes later.
	go func() {
		for f.release(); f.receive(); {
			f.release()
		}
	}()
}
