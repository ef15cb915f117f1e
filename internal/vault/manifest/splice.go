package manifest

import (
	"context"
	"slices"
	"strings"
)

// Part is some paths of a tree, with all that lies below them and the directories that lead to them.
// In index order that is a few runs of entries.
type Part []run

// run is one path or, if deep, all below a directory. That starts with the directory and a '/'.
type run struct {
	from string
	deep bool
}

func (r run) holds(path string) bool {
	return path == r.from || r.deep && strings.HasPrefix(path, r.from)
}

// NewPart returns the part that paths name. None of them is "".
func NewPart(paths []string) (p Part) {
	leads := map[string]bool{}
	for _, path := range paths {
		p = append(p, run{from: path}, run{path + "/", true})
		for dir, _ := Split(path); dir != "" && !leads[dir]; dir, _ = Split(dir) {
			leads[dir], p = true, append(p, run{from: dir}, run{from: dir + "/"})
		}
	}
	p = append(p, run{})
	slices.SortFunc(p, func(a, b run) int {
		if order := Compare(a.from, b.from); order != 0 || a.deep == b.deep {
			return order
		} else if a.deep {
			return -1
		}
		return 1
	})
	outer := p[:1]
	for _, r := range p[1:] {
		if !outer[len(outer)-1].holds(r.from) {
			outer = append(outer, r)
		}
	}
	return outer
}

// Holds reports whether path belongs to the part.
func (p Part) Holds(path string) bool {
	i, found := slices.BinarySearchFunc(p, path, func(r run, path string) int { return Compare(r.from, path) })
	return found || i > 0 && p[i-1].holds(path)
}

// Leads reports whether path is a directory of which the part has only some of what lies below.
func (p Part) Leads(path string) bool {
	i, found := slices.BinarySearchFunc(p, path+"/", func(r run, path string) int { return Compare(r.from, path) })
	return path == "" || found && !p[i].deep
}

// PartCursor is a Cursor that passes over all but a Part, and loads no page of the rest.
type PartCursor struct {
	*Cursor
	left   Part
	sought bool
}

// Of returns a cursor at the first of c's entries that belongs to p.
func (p Part) Of(c *Cursor) *PartCursor { return &PartCursor{Cursor: c, left: p} }

// Peek is as that of a Cursor.
func (c *PartCursor) Peek(ctx context.Context) (*Entry, error) {
	for ; len(c.left) > 0; c.left, c.sought = c.left[1:], false {
		if !c.sought {
			if err := c.limit(ctx, c.left[0].from, c.left[0].holds); err != nil {
				return nil, err
			}
			c.sought = true
		}
		if e, err := c.Cursor.Peek(ctx); e != nil || err != nil {
			return e, err
		}
	}
	return nil, nil
}

// Splice writes a tree that is an earlier one with a Part replaced. Leaves that the part does
// not touch go into the new tree unread.
type Splice struct {
	// Dropped is told of each of the earlier tree's entries that belongs to the part.
	Dropped func(*Entry) error

	writer *Writer
	former *Cursor
	left   Part
}

// Splice returns a writer of the part's entries. It takes all else from former, which stands at the start of its tree.
func (p Part) Splice(w *Writer, former *Cursor) *Splice {
	return &Splice{writer: w, former: former, left: p}
}

// Add is as that of a Writer, for an entry of the part.
func (s *Splice) Add(ctx context.Context, e *Entry) error {
	if err := s.copyWhile(ctx, func(path string) bool { return Compare(path, e.Path) < 0 }); err != nil {
		return err
	}
	return s.writer.Add(ctx, e)
}

// Finish is as that of a Writer.
func (s *Splice) Finish(ctx context.Context) (Tree, error) {
	if err := s.copyWhile(ctx, func(string) bool { return true }); err != nil {
		return Tree{}, err
	}
	return s.writer.Finish(ctx)
}

func (s *Splice) copyWhile(ctx context.Context, before func(path string) bool) (err error) {
	for c := s.former; err == nil; {
		path, height, ok := c.head()
		if !ok || !before(path) {
			break
		}
		for len(s.left) > 0 && Compare(s.left[0].from, path) < 0 && !s.left[0].holds(path) {
			s.left = s.left[1:]
		}
		if height >= 0 {
			err = s.copyPage(ctx)
		} else if e := c.take(path); len(s.left) > 0 && s.left[0].holds(path) {
			err = s.Dropped(e)
		} else {
			err = s.writer.Add(ctx, e)
		}
	}
	return err
}

// copyPage passes the former tree's next page on whole, or else opens it.
func (s *Splice) copyPage(ctx context.Context) error {
	page, w := *s.former.top(), s.writer
	if page.height > 0 || len(s.left) > 0 && (page.until == "" || Compare(page.until, s.left[0].from) > 0) {
		return s.former.expand(ctx)
	}
	leaves, err := w.reach(ctx, 0, page.First)
	if err != nil {
		return err
	}
	if len(leaves.items) > 0 { // What is left of the leaf before joins this one.
		return s.former.expand(ctx)
	}
	s.former.pop()
	w.last, w.entries = page.First, w.entries+1
	above, err := w.reach(ctx, 1, page.First)
	if err != nil {
		return err
	}
	return w.added(ctx, above, page.First, appendRef(AppendPath(above.body, above.last(), page.First), page.Ref))
}
