package manifest

import (
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/varint"
)

const (
	// A leaf is cut by size only if no path has asked for a cut by then.
	maxLeafBytes = 160 << 10
	// maxEntryBytes leaves room in a block for the entries before it and the page's header.
	maxEntryBytes = crypt.MaxBlockSize - maxLeafBytes - 8
)

// Writer cuts sorted entries into pages, and builds the tree above them as it goes.
//
// Whether a page ends after an entry depends only on that entry's path, so a change to
// one entry changes one leaf and the branches above it.
type Writer struct {
	sink Sink
	seed uint32
	mean int

	leaf       []byte
	first      string
	leafOrder  order
	entries    int64
	branches   []Tree
	pathBytes  []int
	page, path []byte
}

// NewWriter returns a writer whose leaves hold mean entries on average.
// The seed is a secret of the vault, so that page sizes say nothing about names.
func NewWriter(sink Sink, seed [32]byte, mean int) *Writer {
	return &Writer{sink: sink, seed: binary.LittleEndian.Uint32(seed[:]), mean: mean}
}

// Add appends e, which must come after every entry added before.
func (w *Writer) Add(ctx context.Context, e *Entry) error {
	o := &w.leafOrder
	if w.entries > 0 && Compare(o.last, e.Path) >= 0 {
		return fmt.Errorf("index: %q is out of order after %q", e.Path, o.last)
	}
	previous := o.last
	if o.items == 0 {
		w.first, previous = e.Path, ""
	}
	leaf := AppendEntry(w.leaf, previous, e)
	if !readable(leaf[len(w.leaf):], previous, e) {
		return fmt.Errorf("index: the entry for %.200q is past the format's limits", e.Path)
	}
	w.leaf = leaf
	o.last, o.items, o.pathBytes = e.Path, o.items+1, o.pathBytes+len(e.Path)
	w.entries++
	if len(w.leaf) >= maxLeafBytes || w.endsPage(e.Path, 0, o.items, o.pathBytes) {
		return w.cutLeaf(ctx)
	}
	return nil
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
	if w.leafOrder.items > 0 {
		if err := w.cutLeaf(ctx); err != nil {
			return Tree{}, err
		}
	}
	for height := 0; height < len(w.branches); height++ {
		if height == len(w.branches)-1 {
			return w.branches[height], nil
		}
		if len(w.branches[height].children) > 0 {
			if err := w.cutBranch(ctx, height); err != nil {
				return Tree{}, err
			}
		}
	}
	return Tree{}, nil
}

// endsPage reports whether a page of the given height ends with the item at path.
func (w *Writer) endsPage(path string, height, items, pathBytes int) bool {
	mean := w.mean
	if height > 0 {
		mean = max(mean/2, 2)
	}
	if items >= 4*mean || items >= 2 && pathBytes >= maxPathBytes/4 {
		return true
	}
	if items < max(mean/4, 2) {
		return false
	}
	w.path = append(w.path[:0], path...)
	mixed := (uint64(crc32.Update(w.seed, crc32.IEEETable, w.path)) + uint64(height)<<32) * 0x9e3779b97f4a7c15
	mixed = (mixed ^ mixed>>29) * 0xbf58476d1ce4e5b9
	return (mixed>>32)%uint64(mean-mean/4) == 0
}

func (w *Writer) cutLeaf(ctx context.Context) error {
	w.page = append(varint.AppendUints(append(w.page[:0], leafPage, pageVersion), uint32(w.leafOrder.items)), w.leaf...)
	w.leaf, w.leafOrder.items, w.leafOrder.pathBytes = w.leaf[:0], 0, 0
	return w.store(ctx, w.page, w.first, 0)
}

func (w *Writer) cutBranch(ctx context.Context, height int) error {
	t := w.branches[height]
	w.branches[height].children, w.pathBytes[height] = nil, 0
	return w.store(ctx, t.page(), t.children[0].First, height+1)
}

// store keeps a page of the given height and adds it to the open branch above it.
func (w *Writer) store(ctx context.Context, page []byte, first string, height int) error {
	ref, err := w.sink.Store(ctx, page)
	if err != nil {
		return err
	}
	if height == len(w.branches) {
		w.branches, w.pathBytes = append(w.branches, Tree{height: height}), append(w.pathBytes, 0)
	}
	b := &w.branches[height]
	b.children = append(b.children, child{first, ref})
	w.pathBytes[height] += len(first)
	if w.endsPage(first, height+1, len(b.children), w.pathBytes[height]) {
		return w.cutBranch(ctx, height)
	}
	return nil
}
