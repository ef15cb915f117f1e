package manifest

import (
	"context"
	"slices"
)

// Leaf is a page of entries that a Cursor has read.
type Leaf struct {
	span
	entries []Entry
}

// Leaf returns the page of the entry that Peek returned.
func (c *Cursor) Leaf() *Leaf { return c.leaf }

// Sharer is a Sink that can be asked for a page by its id.
type Sharer interface {
	// Share is Store for a page that it holds, and otherwise reports false.
	Share(ID) (Ref, bool)
	// Identify returns the id that Store would give a page.
	Identify(page []byte) ID
}

// Expect tells w of the former tree's leaf that the next entries may repeat. One that they
// repeat exactly goes into the new tree without being encoded and hashed again.
func (w *Writer) Expect(leaf *Leaf) { w.expected = leaf }

// repeats holds e back if it goes on with a former leaf, and otherwise writes what was held back.
func (w *Writer) repeats(ctx context.Context, e *Entry) (bool, error) {
	if leaf := w.repeating; leaf != nil {
		if w.repeated < len(leaf.entries) && leaf.entries[w.repeated].equal(e) {
			w.repeated++
			return true, nil
		}
		if err := w.release(ctx, leaf.until != "" && Compare(leaf.until, e.Path) <= 0); err != nil {
			return false, err
		}
	}
	if leaf := w.expected; leaf != nil && leaf.entries[0].equal(e) && w.isNext(e.Path) {
		w.repeating, w.repeated = leaf, 1
	}
	return w.repeating != nil, nil
}

// release writes what was held back. Ended says that nothing more belongs in its leaf.
func (w *Writer) release(ctx context.Context, ended bool) error {
	leaf := w.repeating
	if w.repeating = nil; leaf == nil {
		return nil
	}
	if ended && w.repeated == len(leaf.entries) {
		if shared, err := w.share(ctx, leaf); shared || err != nil {
			return err
		}
	}
	for i := range w.repeated {
		if err := w.write(ctx, &leaf.entries[i]); err != nil {
			return err
		}
	}
	return nil
}

// share adds a whole leaf, unless the sink lacks it or what is left of the leaf before joins it.
func (w *Writer) share(ctx context.Context, leaf *Leaf) (bool, error) {
	l, err := w.reach(ctx, 0, leaf.First)
	sink, ok := w.sink.(Sharer)
	if err != nil || !ok || len(l.items) > 0 {
		return false, err
	}
	ref, ok := sink.Share(leaf.Ref.ID)
	if !ok {
		return false, nil
	}
	w.last, w.entries = leaf.entries[len(leaf.entries)-1].Path, w.entries+int64(len(leaf.entries))
	l.formerSize, l.cut = 0, true
	return true, w.refer(ctx, 1, leaf.First, ref)
}

// equal reports whether two entries are stored alike.
func (e *Entry) equal(o *Entry) bool {
	return e.Path == o.Path && e.SameContents(o) && e.SameMetadata(o) && e.Content.Object == o.Content.Object &&
		slices.Equal(e.Content.Pieces, o.Content.Pieces) && slices.Equal(e.Content.Lists, o.Content.Lists)
}
