package backup

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/dustin/go-humanize"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/tree/scan"
	"github.com/quire-backup/quire/internal/tree/sqlite"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// attempts is how often a file is read before it is stored as it comes. The first may
// fail only because the file changed between the scan and the read.
const attempts = 4

// largeSparseFile is the size from which storing a file's holes is worth a warning.
const largeSparseFile = 64 << 20

func isLargeAndSparse(e *manifest.Entry) bool {
	return e != nil && e.Sparse && e.Size >= largeSparseFile
}

var (
	errChanged  = errors.New("the file changed while it was read")
	errTooLarge = errors.New("is over the limit of 32 TiB")
)

// sourceError is a failure to read one file. Any other error ends the job.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

func fromSource(err error) error {
	if err == nil {
		return nil
	}
	return sourceError{err}
}

func (p *pipeline) examineAll(ctx context.Context, b *batch) error {
	b.contents = p.newBatch(false)
	for i := range b.tasks {
		t := &b.tasks[i]
		if t.step != examine {
			continue
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		r := reading{pipeline: p, task: t, ctx: ctx, contents: b.contents}
		size := t.item.Size
		err := r.run()
		if p.Counters.Bytes.Add(size - r.counted); err != nil {
			return err
		}
		t.step = done
	}
	return nil
}

// reading is the examination of one item.
type reading struct {
	*pipeline
	*task
	ctx      context.Context
	contents layout.Batch
	file     *scan.File
	// from gives the contents. It is file, unless that is nil and they come from a copy.
	from rewinder
	// watch is set while a database is read as it is.
	watch *sqlite.Watch
	// lastTry is set when a file that changes is to be stored all the same.
	lastTry bool
	// before is the state that the file must stay in. It is a copy, since the item is
	// filled in while another goroutine reads.
	before state
	// unstable is set if it did not.
	unstable bool
	// counted is how much of the file the progress already shows.
	counted int64
	// damage is what is wrong with a database as it lies on the disk.
	damage error
}

type rewinder interface {
	io.Reader
	Rewind() error
}

// run examines the item, and returns only a failure that ends the job.
func (r *reading) run() error {
	err := r.examine()
	if source, ok := errors.AsType[sourceError](err); ok {
		r.err = source.error
		return nil
	}
	// What lacks something is examined, and named, by every backup.
	if r.lacks = cmp.Or(r.damage, r.item.FitXattrs()); r.lacks != nil {
		r.trusted = false
	}
	return err
}

func (r *reading) examine() (err error) {
	item := r.item
	if r.given != nil {
		return r.examineGiven()
	}
	if item.Kind != manifest.File {
		r.trusted = settle(item)
		return fromSource(item.ReadXattrs())
	}
	if r.isIndex() {
		return r.examineIndex()
	}
	return r.examineFile()
}

func (r *reading) examineFile() (err error) {
	item := r.item
	if r.file, err = item.Open(); err != nil {
		return fromSource(err)
	}
	defer objectio.Close(r.file)
	r.before, r.from = stateOf(item), r.file
	if r.StoresHoles && isLargeAndSparse(&item.Entry) && !isLargeAndSparse(r.old) {
		r.Warn(hint.With(fmt.Errorf("%s takes less room on its disk than its size, as a file with holes does, but the files layout stores all %s of it",
			manifest.Join(r.Folder, item.Path), humanize.IBytes(uint64(item.Size))), "a vault in the packs layout would store only its data, and later only what has changed"))
	}
	read := r.read
	for attempt, isDatabase := 1, false; ; attempt++ {
		if !isDatabase && r.isDatabase() {
			// A change since the scan must not make a database that is idle now pass for a busy one.
			if isDatabase, read = true, (&database{reading: r}).read; attempt == 1 {
				if err := r.startOver(); err != nil {
					return err
				}
			}
		}
		r.trusted, r.lastTry = settle(item) && r.before.Identity == item.Identity, attempt == attempts
		if item.Xattrs, err = r.file.Xattrs(); err != nil {
			return fromSource(err)
		}
		if err = read(); !errors.Is(err, errChanged) {
			item.Unstable = r.unstable
			return err
		}
		if err := r.startOver(); err != nil {
			return err
		}
	}
}

// startOver makes the item describe the file as it is now.
func (r *reading) startOver() error {
	item := r.item
	now, err := r.file.Stat()
	if err = cmp.Or(err, r.file.Rewind()); err != nil {
		return fromSource(err)
	}
	// The item keeps its inode, by which its other names will look for it.
	now.Path, r.before = item.Path, stateOf(now)
	item.Entry, item.Identity.Ctime = now.Entry, now.Identity.Ctime
	if item.Size > manifest.MaxFileSize {
		return fromSource(errTooLarge)
	}
	return nil
}

func (r *reading) read() error {
	if r.item.Size <= layout.MaxWhole {
		return r.readWhole()
	}
	return r.readLarge()
}

// checkStill returns errChanged if the file is no longer as the item describes it.
// On the last try it marks the item instead.
func (r *reading) checkStill() error {
	if r.file == nil {
		return nil
	}
	now, err := r.file.Stat()
	if err != nil {
		return fromSource(err)
	}
	switch {
	case stateOf(now) == r.before && (r.watch == nil || r.watch.Still()):
		return nil
	case r.lastTry:
		r.unstable = true
		return nil
	}
	return errChanged
}

func (r *reading) readWhole() error {
	item := r.item
	// One byte more than expected shows the end without a second read.
	data, n := bufpool.Get(int(item.Size)+1), 0
	defer func() { bufpool.Put(data) }()
	for {
		read, err := r.from.Read(data[n:])
		if n += read; errors.Is(err, io.EOF) || err == nil && n == int(item.Size) {
			break
		} else if err != nil {
			return fromSource(err)
		}
		if n > layout.MaxWhole {
			r.unstable = r.lastTry
			if n = layout.MaxWhole; !r.lastTry {
				return errChanged
			}
			break
		}
		if n == len(data) { // It has grown, or is one of those that tell no size.
			shorter := data
			data = append(bufpool.Get(layout.MaxWhole + 1)[:0], shorter...)[:layout.MaxWhole+1]
			bufpool.Put(shorter)
		}
	}
	r.Counters.Read.Add(int64(n))
	if err := r.checkStill(); err != nil {
		return err
	}
	r.trusted = r.trusted && int64(n) == item.Size
	item.Size = int64(n)
	// The hash is needed first only if it can show that the vault has the contents.
	if hashing, ok := r.contents.(layout.Hashing); ok && r.Moves == nil && (r.old == nil || r.old.Size != item.Size) {
		r.supersede()
		r.stored = true
		return hashing.HashAndAdd(&item.Entry, data[:n])
	}
	item.SHA256 = sha256.Sum256(data[:n])
	if known, err := r.reuse(); known || err != nil {
		return err
	}
	r.supersede()
	r.stored = true
	return r.contents.Add(&item.Entry, data[:n])
}

// readsTwice reports whether a large file is hashed first, since the vault may have it.
// A layout that deduplicates loses nothing by being given what it has.
func (r *reading) readsTwice() (bool, error) {
	if sameSize := r.old != nil && r.old.Size == r.item.Size; r.Deduplicates || sameSize || r.Moves == nil {
		return sameSize && !r.Deduplicates, nil
	}
	return r.Moves.hasSize(r.item.Size)
}

func (r *reading) readLarge() error {
	item, size := r.item, r.item.Size
	twice, err := r.readsTwice()
	if err != nil {
		return err
	}
	if twice {
		src := r.newStream(size)
		n, err := src.WriteTo(io.Discard)
		if src.Close(); err != nil {
			return err
		}
		item.SHA256 = src.Sum()
		if n == size {
			if known, err := r.reuse(); known || err != nil {
				return err
			}
		}
		if err := r.from.Rewind(); err != nil {
			return fromSource(err)
		}
	}
	r.supersede()
	if err := r.stream(size); err != nil {
		return err
	}
	r.trusted, r.stored = r.trusted && item.Size == size, true
	if r.Deduplicates {
		_, err = r.reuse() // The old entry's hints keep its page as it is.
	}
	return err
}

func (r *reading) stream(size int64) error {
	if hashing, ok := r.contents.(layout.Hashing); ok {
		return hashing.HashAndStream(&r.item.Entry, &watchedFile{reading: r, size: size})
	}
	src := r.newStream(size)
	defer src.Close()
	return r.contents.Stream(&r.item.Entry, src)
}

// reuse gives the item the place of the same contents, if the vault is known to have them.
func (r *reading) reuse() (known bool, err error) {
	if r.old != nil && r.old.SameContents(&r.item.Entry) {
		if known, err = r.keeps(r.ctx, r.old); known {
			r.item.Content, r.stored = r.old.Content, false
		}
		return known, err
	}
	if r.Moves != nil {
		r.moved, err = r.Moves.claim(r.ctx, r.Folder, r.item)
	}
	return r.moved, err
}

func (r *reading) supersede() {
	if r.old != nil {
		r.Stored.Superseded(r.ctx, r.old)
	}
}

// watchEvery is how much of a large file is read between looks at whether it has changed.
// A database is looked at more often, since it is likely to.
const watchEvery, watchDatabaseEvery = 64 << 20, 1 << 20

// watchedFile reads a file up to its expected size, and fails once it has changed.
type watchedFile struct {
	*reading
	size, read, watched int64
}

func (r *reading) newStream(size int64) *layout.Stream {
	return layout.NewStream(&watchedFile{reading: r, size: size})
}

func (w *watchedFile) Read(p []byte) (n int, err error) {
	if w.ctx.Err() != nil {
		return 0, context.Cause(w.ctx)
	}
	if err = io.EOF; w.read < w.size {
		n, err = w.from.Read(p[:min(int64(len(p)), w.size-w.read)])
	}
	w.read += int64(n)
	w.Counters.Read.Add(int64(n))
	if w.read > w.counted {
		w.Counters.Bytes.Add(w.read - w.counted)
		w.counted = w.read
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return n, fromSource(err)
	}
	if since := w.read - w.watched; err != nil || since >= watchEvery || w.watch != nil && since >= watchDatabaseEvery {
		w.watched = w.read
		return n, cmp.Or(w.checkStill(), err)
	}
	return n, nil
}
