package manifest

import "context"

// leavesAhead is how many leaves wait, decoded, for their turn.
const leavesAhead = 4

// Ahead is a Cursor whose pages are loaded and decoded in a goroutine of its own.
type Ahead struct {
	loaded  chan loadedLeaf
	stop    chan struct{}
	leaf    *Leaf
	entries []Entry
	// err is what ended the loading; it may be read once loaded is closed.
	err error
}

// loadedLeaf is a leaf, or the loss of some.
type loadedLeaf struct {
	leaf *Leaf
	lost error
}

// Ahead takes over a cursor that is at its start and has no limit. The caller must Close the result.
func (c *Cursor) Ahead(ctx context.Context) *Ahead {
	a := &Ahead{loaded: make(chan loadedLeaf, leavesAhead), stop: make(chan struct{})}
	go func() {
		defer close(a.loaded)
		for ; ; c.entries = nil {
			e, err := c.Peek(ctx)
			if e == nil && AsLost(err) == nil {
				a.err = err
				return
			}
			select {
			case a.loaded <- loadedLeaf{c.leaf, err}:
			case <-a.stop:
				return
			}
		}
	}()
	return a
}

// Peek is as that of a Cursor, under the context that the loading has.
func (a *Ahead) Peek(context.Context) (*Entry, error) {
	if len(a.entries) == 0 {
		next, ok := <-a.loaded
		if !ok {
			return nil, a.err
		}
		if next.lost != nil {
			return nil, next.lost
		}
		a.leaf, a.entries = next.leaf, next.leaf.entries
	}
	return &a.entries[0], nil
}

// Advance is as that of a Cursor.
func (a *Ahead) Advance() { a.entries = a.entries[1:] }

// Leaf is as that of a Cursor.
func (a *Ahead) Leaf() *Leaf { return a.leaf }

// Close returns once nothing is being loaded.
func (a *Ahead) Close() {
	close(a.stop)
	for range a.loaded { //nolint:revive // It only waits.
	}
}
