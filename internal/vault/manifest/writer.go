package manifest

import (
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/varint"
)

const (
	// A leaf is cut by size only if no path has asked for a cut by then.
	maxLeafBytes = 160 << 10
	// maxEntryBytes leaves room in a block for the entries before it and the page's header.
	maxEntryBytes = crypt.MaxBlockSize - maxLeafBytes - 8
	// leastItems is where what sealing adds to a page outweighs what a smaller one would save.
	leastItems = 12
)

// Writer cuts sorted entries into pages, and builds the tree above them as it goes.
//
// What is new goes into large pages, which are cheap to store and to read, and end where a
// hash of the path says. What an earlier tree had is cut where that was cut, so the two share
// all that is unchanged. A page that has changed is likely to again, so it is split into small ones.
type Writer struct {
	sink Sink
	seed uint32
	mean int

	// former is the tree that is followed, with its source and its number of entries.
	former        Tree
	source        Source
	formerEntries int64
	// repeating is a leaf of that tree whose first repeated entries were added last, and are not written yet.
	expected, repeating *Leaf
	repeated            int

	// levels has the open page of each height.
	levels     []*level
	last       string
	entries    int64
	page, path []byte
}

// NewWriter returns a writer whose new leaves hold mean entries on average.
// The seed is a secret of the vault, so that page sizes say nothing about names.
func NewWriter(sink Sink, seed [32]byte, mean int) *Writer {
	return &Writer{sink: sink, seed: binary.LittleEndian.Uint32(seed[:]), mean: mean}
}

// Follow, called before anything is added, names the tree of which this one is the next version.
// Only its branches are read. The sink must know each page of it before its entries are added.
func (w *Writer) Follow(source Source, former Tree, entries int64) {
	w.former, w.source, w.formerEntries = former, source, entries
}

// Add appends e, which must come after every entry added before.
func (w *Writer) Add(ctx context.Context, e *Entry) error {
	if held, err := w.repeats(ctx, e); held || err != nil {
		return err
	}
	return w.write(ctx, e)
}

func (w *Writer) isNext(path string) bool { return w.entries == 0 || Compare(w.last, path) < 0 }

func (w *Writer) write(ctx context.Context, e *Entry) error {
	if !w.isNext(e.Path) {
		return fmt.Errorf("index: %q is out of order after %q", e.Path, w.last)
	}
	l, err := w.reach(ctx, 0, e.Path)
	if err != nil {
		return err
	}
	body := AppendEntry(l.body, l.last(), e)
	if !readable(body[len(l.body):], l.last(), e) {
		return fmt.Errorf("index: the entry for %.200q is past the format's limits", e.Path)
	}
	w.last, w.entries = e.Path, w.entries+1
	return w.added(ctx, l, e.Path, body)
}

// readable reports whether a reader will accept e as it was encoded, in any leaf.
// One that it refuses would take the rest of its page with it.
func readable(encoded []byte, previous string, e *Entry) bool {
	d := varint.NewDecoder(encoded)
	DecodeEntry(d, &Entry{Path: previous, User: e.User, Group: e.Group, Target: e.Target}, new(Entry))
	return !d.Failed() && len(encoded) <= maxEntryBytes
}

// Finish stores what is left and returns the tree.
func (w *Writer) Finish(ctx context.Context) (Tree, error) {
	if err := w.release(ctx, true); err != nil {
		return Tree{}, err
	}
	for height := 0; height < len(w.levels); height++ {
		l := w.levels[height]
		if height > 0 && height == len(w.levels)-1 && !w.unchanged(l) {
			top, err := decodeBranch(w.encode(l, l.items))
			if err != nil || len(w.former.children) == 0 || top.Equal(w.former) || len(l.items) <= 3*w.small() {
				return top, err
			}
		}
		if err := w.settle(ctx, l); err != nil {
			return Tree{}, err
		}
	}
	return Tree{}, nil
}

// small is how many items a page is split into. With the cube root of the entries in a leaf, in
// a branch and in the top, a change costs the least that it can while a path is two pages away.
func (w *Writer) small() int {
	return max(min(max(int(math.Cbrt(float64(max(w.entries, w.formerEntries)))), leastItems), w.mean), 2)
}

// reach returns the level that the item at path is to join, and ends its page first if the former tree did.
func (w *Writer) reach(ctx context.Context, height int, path string) (*level, error) {
	if height == len(w.levels) {
		w.levels = append(w.levels, newLevel(height, w.former, w.source))
	}
	l := w.levels[height]
	former, err := l.pass(ctx, path)
	if former.Size == 0 || err != nil {
		return l, err
	}
	// What deletions have left of a page joins the next.
	if len(l.items) == 0 || l.cut || len(l.items) >= max(w.small()/3, 2) || w.unchanged(l) {
		err, l.formerSize = w.settle(ctx, l), 0
	}
	l.formerSize, l.formerID, l.cut = l.formerSize+int(former.Size), former.ID, false
	return l, err
}

// added takes note of the item that body ends with, and ends the page there if it must.
func (w *Writer) added(ctx context.Context, l *level, path string, body []byte) error {
	l.add(path, body)
	mean := w.mean
	if l.height > 0 {
		mean = max(mean/2, 2)
	}
	n := len(l.items)
	full := n >= 4*mean || n >= 2 && l.pathBytes >= maxPathBytes/4 || l.height == 0 && len(l.body) >= maxLeafBytes
	switch mostlyNew := len(l.body) > 2*l.formerSize; {
	case mostlyNew && (full || n >= max(mean/4, 2) && w.hash(path, l.height)%uint64(mean-mean/4) == 0):
		return w.store(ctx, l, 1)
	case full:
		return w.settle(ctx, l)
	}
	return nil
}

func (w *Writer) hash(path string, height int) uint64 {
	w.path = append(w.path[:0], path...)
	mixed := (uint64(crc32.Update(w.seed, crc32.IEEETable, w.path)) + uint64(height)<<32) * 0x9e3779b97f4a7c15
	return (mixed ^ mixed>>29) * 0xbf58476d1ce4e5b9 >> 32
}

// unchanged reports whether the open page is one of the former tree.
func (w *Writer) unchanged(l *level) bool {
	if l.former == nil {
		return false
	}
	page := w.encode(l, l.items)
	if len(page) != l.formerSize {
		return false
	}
	// One that the vault has lost must come back whole, for the earlier revisions that need it.
	sink, ok := w.sink.(Sharer)
	return ok && sink.Identify(page) == l.formerID || w.sink.Holds(page)
}

// settle stores the open page, in small ones if it is a change to the former tree.
func (w *Writer) settle(ctx context.Context, l *level) error {
	if len(l.items) == 0 {
		return nil
	}
	parts := (len(l.items) + w.small()/2) / w.small()
	if parts <= 1 || len(w.former.children) == 0 || w.unchanged(l) {
		parts = 1
	}
	return w.store(ctx, l, max(min(parts, len(l.items)/2), 1))
}

// store keeps the open page in so many equal parts, and adds those to the branch above.
func (w *Writer) store(ctx context.Context, l *level, parts int) error {
	for i := range parts {
		items := l.items[i*len(l.items)/parts : (i+1)*len(l.items)/parts]
		ref, err := w.sink.Store(ctx, w.encode(l, items))
		if err == nil {
			err = w.refer(ctx, l.height+1, items[0].path, ref)
		}
		if err != nil {
			return err
		}
	}
	l.body, l.items, l.pathBytes, l.formerSize, l.cut = l.body[:0], l.items[:0], 0, 0, true
	return nil
}

// refer adds the page that starts at first to the branch of that height.
func (w *Writer) refer(ctx context.Context, height int, first string, ref Ref) error {
	above, err := w.reach(ctx, height, first)
	if err != nil {
		return err
	}
	return w.added(ctx, above, first, appendRef(AppendPath(above.body, above.last(), first), ref))
}

// encode returns the page of some of a level's items. It is valid until the next call.
func (w *Writer) encode(l *level, items []item) []byte {
	if l.height == 0 {
		w.page = varint.AppendUints(append(w.page[:0], leafPage, pageVersion), uint32(len(items)))
	} else {
		w.page = append(w.page[:0], branchPage, pageVersion, byte(l.height-1))
	}
	d := varint.NewDecoder(l.body[items[0].start:items[len(items)-1].end])
	d.Uint32()
	d.Bytes() // The first path is written whole.
	w.page = append(AppendPath(w.page, "", items[0].path), d.Next(d.Len())...)
	return w.page
}
