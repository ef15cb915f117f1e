package manifest

import "context"

// level is the page of one height that a Writer is filling. Leaves have 0.
type level struct {
	height    int
	body      []byte
	items     []item
	pathBytes int

	// former stands before the former tree's next page of this height, if it has any.
	former *Cursor
	// formerSize is that of the former pages whose place the items take.
	formerSize int
	// formerID is that of the last of them.
	formerID ID
	// cut is set once a page has been stored from that place.
	cut bool
}

// item is an entry or a reference, and where it lies in its level's body.
type item struct {
	path       string
	start, end int
}

func newLevel(height int, former Tree, source Source) *level {
	l := &level{height: height}
	switch {
	case len(former.children) == 0:
	case height <= former.height:
		l.former = former.Cursor(source)
	case height == former.height+1:
		l.formerSize = len(former.page())
	}
	return l
}

func (l *level) last() string {
	if len(l.items) == 0 {
		return ""
	}
	return l.items[len(l.items)-1].path
}

func (l *level) add(path string, body []byte) {
	l.items, l.body, l.pathBytes = append(l.items, item{path, len(l.body), len(body)}), body, l.pathBytes+len(path)
}

// pass moves past the former pages that start at or before path, and returns the last. Its Size is 0 if there is none.
func (l *level) pass(ctx context.Context, path string) (last Ref, _ error) {
	for c := l.former; c != nil && len(c.pending) > 0 && Compare(c.top().First, path) <= 0; {
		if c.top().height == l.height {
			last = c.pop().Ref
		} else if err := c.expand(ctx); err != nil && AsLost(err) == nil {
			return Ref{}, err
		}
	}
	return last, nil
}
