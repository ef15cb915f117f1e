package manifest

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/quire-backup/quire/crypt"
)

const readAhead = 32

// LostError is a damaged page: the entries from From up to, but not including, Until
// are unknown. Until is "" if they reach the tree's end. The cursor can go on after it.
type LostError struct {
	From, Until string
	Page        Ref
	Err         error
}

func (e *LostError) Error() string {
	switch {
	case e.From == "" && e.Until == "":
		return fmt.Sprintf("the index is lost: %v", e.Err)
	case e.Until == "":
		return fmt.Sprintf("the index is lost from %q on: %v", e.From, e.Err)
	}
	return fmt.Sprintf("the index is lost from %q up to %q: %v", e.From, e.Until, e.Err)
}

func (e *LostError) Unwrap() error { return e.Err }

// span is a page that is not loaded yet, with the bounds that its parent gave it.
type span struct {
	child
	until  string
	height int
}

// Cursor reads a tree forwards, loading only the pages that it needs.
//
// Each page must have the height and the bounds that its parent gave it. So no tree,
// however it was made, can hold a cycle or make the cursor visit a page twice.
type Cursor struct {
	// Skip, if set, is asked before a page is loaded or read ahead. A leaf has height 0.
	Skip func(page Ref, height int) bool
	// Loaded, if set, is told of each page that was loaded and found sound.
	Loaded func(page Ref)

	source  Source
	pending []span // the next page is last
	entries []Entry
	leaf    *Leaf
	// wanted limits the cursor to a run of paths; nil means all that are left.
	wanted func(path string) bool
}

// Cursor returns a cursor at the tree's first entry.
func (t Tree) Cursor(source Source) *Cursor {
	c := &Cursor{source: source}
	c.push(t, "")
	return c
}

func (c *Cursor) push(t Tree, until string) {
	for _, child := range slices.Backward(t.children) {
		c.pending = append(c.pending, span{child, until, t.height})
		until = child.First
	}
}

// Peek returns the next entry without passing it, or nil at the end.
// The entry stays valid and unchanged for as long as the caller keeps it.
func (c *Cursor) Peek(ctx context.Context) (*Entry, error) {
	for len(c.entries) == 0 {
		if len(c.pending) == 0 || !c.wants(c.top().First) {
			return nil, nil
		}
		if err := c.expand(ctx); err != nil {
			return nil, err
		}
	}
	if !c.wants(c.entries[0].Path) {
		return nil, nil
	}
	return &c.entries[0], nil
}

// Advance passes the entry that Peek returned.
func (c *Cursor) Advance() { c.entries = c.entries[1:] }

// All yields the entries that are left. It goes on after a *LostError and ends after
// any other error.
func (c *Cursor) All(ctx context.Context) iter.Seq2[*Entry, error] {
	return func(yield func(*Entry, error) bool) {
		for {
			e, err := c.Peek(ctx)
			if e != nil {
				c.Advance()
			} else if err == nil {
				return
			}
			if !yield(e, err) || err != nil && AsLost(err) == nil {
				return
			}
		}
	}
}

// AsLost returns the *LostError in err, or nil.
func AsLost(err error) *LostError {
	lost, _ := errors.AsType[*LostError](err)
	return lost
}

// Find moves forward to path and returns its entry, or nil if there is none.
func (c *Cursor) Find(ctx context.Context, path string) (*Entry, error) {
	if err := c.limit(ctx, path, func(p string) bool { return p == path }); err != nil {
		return nil, err
	}
	return c.Peek(ctx)
}

// Below moves forward to the first entry under dir, and limits the cursor to what lies
// under it: its children only, or with deep, all.
func (c *Cursor) Below(ctx context.Context, dir string, deep bool) error {
	// No name holds a NUL, so this comes just before the first child.
	return c.limit(ctx, Join(dir, "\x00"), func(p string) bool {
		parent, _ := Split(p)
		return parent == dir || deep && Within(parent, dir)
	})
}

func (c *Cursor) limit(ctx context.Context, from string, wanted func(string) bool) error {
	c.wanted = wanted
	for {
		i, _ := slices.BinarySearchFunc(c.entries, from, func(e Entry, from string) int { return Compare(e.Path, from) })
		if c.entries = c.entries[i:]; len(c.entries) > 0 {
			return nil
		}
		for len(c.pending) > 0 && c.top().until != "" && Compare(c.top().until, from) <= 0 {
			c.pop()
		}
		if len(c.pending) == 0 || Compare(c.top().First, from) >= 0 {
			return nil
		}
		if err := c.expand(ctx); err != nil {
			return err
		}
	}
}

func (c *Cursor) wants(path string) bool { return c.wanted == nil || c.wanted(path) }

func (c *Cursor) top() *span { return &c.pending[len(c.pending)-1] }

func (c *Cursor) pop() span {
	s := *c.top()
	c.pending = c.pending[:len(c.pending)-1]
	return s
}

// expand replaces the next page by what it holds.
func (c *Cursor) expand(ctx context.Context) error {
	s := c.pop()
	if c.Skip != nil && c.Skip(s.Ref, s.height) {
		return nil
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	var ahead []Ref
	for _, next := range slices.Backward(c.pending[max(len(c.pending)-readAhead, 0):]) {
		if next.height != s.height || !c.wants(next.First) {
			break
		}
		if c.Skip == nil || !c.Skip(next.Ref, next.height) {
			ahead = append(ahead, next.Ref)
		}
	}
	page, err := c.source.Load(ctx, s.Ref, ahead)
	if err == nil {
		err = c.unfold(s, page)
	}
	if errors.Is(err, crypt.ErrDamaged) {
		return &LostError{From: s.First, Until: s.until, Page: s.Ref, Err: err}
	}
	if err == nil && c.Loaded != nil {
		c.Loaded(s.Ref)
	}
	return err
}

func (c *Cursor) unfold(s span, page []byte) error {
	fits := func(first, last string) bool {
		return first == s.First && (s.until == "" || Compare(last, s.until) < 0)
	}
	if s.height == 0 {
		entries, err := decodeLeaf(page)
		if err != nil {
			return err
		}
		if fits(entries[0].Path, entries[len(entries)-1].Path) {
			c.entries, c.leaf = entries, &Leaf{s, entries}
			return nil
		}
	} else {
		t, err := decodeBranch(page)
		if err != nil {
			return err
		}
		if n := len(t.children); n > 0 && t.height == s.height-1 && fits(t.children[0].First, t.children[n-1].First) {
			c.push(t, s.until)
			return nil
		}
	}
	return fmt.Errorf("%w: an index page does not fit its place in the tree", crypt.ErrDamaged)
}
