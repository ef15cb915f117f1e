package manifest

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"pgregory.net/rapid"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
)

// shelf keeps pages in memory, and counts their loads.
type shelf struct {
	pages map[ID][]byte
	loads int
}

func newShelf() *shelf { return &shelf{pages: map[ID][]byte{}} }

func (s *shelf) Store(_ context.Context, page []byte) (Ref, error) {
	if len(page) > crypt.MaxBlockSize {
		return Ref{}, fmt.Errorf("a page of %d bytes fits no block", len(page))
	}
	return s.put(page), nil
}

func (s *shelf) Holds(page []byte) bool {
	sum := sha256.Sum256(page)
	return s.pages[ID(sum[:])] != nil
}

func (s *shelf) put(page []byte) Ref {
	sum := sha256.Sum256(page)
	s.pages[ID(sum[:])] = slices.Clone(page)
	return Ref{ID: ID(sum[:]), Size: uint32(len(page))}
}

func (s *shelf) Load(_ context.Context, ref Ref, _ []Ref) ([]byte, error) {
	if s.loads++; s.pages[ref.ID] == nil {
		return nil, crypt.ErrDamaged
	}
	return s.pages[ref.ID], nil
}

func (s *shelf) write(entries []Entry, mean int) Tree { return s.follow(Tree{}, entries, mean) }

func (s *shelf) follow(former Tree, entries []Entry, mean int) Tree {
	w := NewWriter(s, [32]byte{1}, mean)
	w.Follow(s, former, int64(len(entries)))
	for i := range entries {
		check.OK(w.Add(context.Background(), &entries[i]))
	}
	return check.Must(w.Finish(context.Background()))
}

// rest returns the entries that a cursor has left, and the losses among them.
func rest(c *Cursor) (entries []Entry, losses []*LostError) {
	for e, err := range c.All(context.Background()) {
		if lost := AsLost(err); lost != nil {
			losses = append(losses, lost)
		} else {
			entries = append(entries, *check.Must(e, err))
		}
	}
	return entries, losses
}

func pathsOf(entries []Entry) (paths []string) {
	for _, e := range entries {
		paths = append(paths, e.Path)
	}
	return paths
}

// modelCompare is index order as docs/format.md words it.
func modelCompare(a, b string) int {
	x, y := strings.Split(a, "/"), strings.Split(b, "/")
	if order := slices.Compare(x[:len(x)-1], y[:len(y)-1]); order != 0 {
		return order
	}
	return strings.Compare(x[len(x)-1], y[len(y)-1])
}

// anyPath has names that sort on both sides of '/'.
var anyPath = rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]string{"a", "a.b", "a0", "\x01", "b", "\xff"}), 0, 4), func(elements []string) string {
	return strings.Join(elements, "/")
})

// files returns an entry for each path, of the size that it maps to.
func files(sizes map[string]int64) (entries []Entry) {
	for path, size := range sizes {
		entries = append(entries, Entry{Path: path, Kind: File, Size: size})
	}
	slices.SortFunc(entries, func(a, b Entry) int { return modelCompare(a.Path, b.Path) })
	return entries
}

func drawSizes(t *rapid.T) map[string]int64 {
	sizes := map[string]int64{}
	for range rapid.IntRange(0, 150).Draw(t, "entries") {
		sizes[anyPath.Draw(t, "path")] = 1
	}
	return sizes
}

func numbered(prefix string, n int) []Entry {
	entries := make([]Entry, n)
	for i := range entries {
		entries[i] = Entry{Path: fmt.Sprintf("%s%07d", prefix, 2*i), Kind: File}
	}
	return entries
}
