package manifest

import (
	"context"
	"crypto/sha256"
	"maps"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/quire-backup/quire/internal/dev/check"
)

// sharing is a shelf that can be asked for a page by its id.
type sharing struct {
	*shelf
	shared int
}

func (s *sharing) Share(id ID) (Ref, bool) {
	if s.pages[id] == nil {
		return Ref{}, false
	}
	s.shared++
	return Ref{ID: id, Size: uint32(len(s.pages[id]))}, true
}

func (s *sharing) Identify(page []byte) ID {
	sum := sha256.Sum256(page)
	return ID(sum[:])
}

// expect is follow as a backup does it, reading the former tree from source.
func (s *sharing) expect(source Source, former Tree, entries []Entry, mean int) Tree {
	ctx, w, c := context.Background(), NewWriter(s, [32]byte{1}, mean), former.Cursor(source)
	w.Follow(source, former, int64(len(entries)))
	for i := range entries {
		if check.Must(c.Find(ctx, entries[i].Path)) != nil {
			w.Expect(c.Leaf())
		}
		check.OK(w.Add(ctx, &entries[i]))
	}
	return check.Must(w.Finish(ctx))
}

func TestExpectingLeavesChangesNoTree(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, tree, sizes, mean := newShelf(), Tree{}, drawSizes(t), rapid.IntRange(2, 40).Draw(t, "mean")
		for range 6 {
			for range rapid.IntRange(0, 10).Draw(t, "changes") {
				path := anyPath.Draw(t, "path")
				if sizes[path]++; rapid.Bool().Draw(t, "deleted") {
					delete(sizes, path)
				}
			}
			got := (&sharing{shelf: &shelf{pages: maps.Clone(s.pages)}}).expect(s, tree, files(sizes), mean)
			if tree = s.follow(tree, files(sizes), mean); !got.Equal(tree) {
				t.Fatal("it is another tree")
			}
		}
	})
}

func TestOnlyALeafThatTheSinkHoldsIsShared(t *testing.T) {
	source, entries := newShelf(), numbered("f", 500)
	former := source.write(entries, 20)
	whole, empty := &sharing{shelf: source}, &sharing{shelf: newShelf()}
	if !whole.expect(source, former, entries, 20).Equal(former) || whole.shared < 5 {
		t.Errorf("%d leaves were shared", whole.shared)
	}
	if got, lost := rest(empty.expect(source, former, entries, 20).Cursor(empty)); !slices.Equal(pathsOf(got), pathsOf(entries)) {
		t.Errorf("%d entries are left, and %v", len(got), lost)
	}
}

func TestAnEntryThatIsStoredElsewhereRepeatsNothing(t *testing.T) {
	for _, moved := range []Content{{Object: Object{Size: 9}}, {Pieces: []Ref{{Start: 1}}}, {Lists: []Ref{{Size: 1}}}} {
		s, entries := &sharing{shelf: newShelf()}, numbered("f", 50)
		former := s.write(entries, 20)
		entries[7].Content = moved
		if s.expect(s, former, entries, 20).Equal(former) {
			t.Errorf("%+v was lost", moved)
		}
	}
}

func TestAheadYieldsWhatItsCursorWould(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newShelf()
		tree := s.write(files(drawSizes(t)), 3)
		for _, id := range slices.SortedFunc(maps.Keys(s.pages), func(a, b ID) int { return slices.Compare(a[:], b[:]) }) {
			if rapid.IntRange(0, 9).Draw(t, "fate") == 9 {
				delete(s.pages, id)
			}
		}
		want, wantLost := rest(tree.Cursor(s))
		tree.Cursor(s).Ahead(t.Context()).Close()
		a := tree.Cursor(s).Ahead(t.Context())
		defer a.Close()
		var got []Entry
		var lost []*LostError
		for e, err := a.Peek(t.Context()); e != nil || err != nil; e, err = a.Peek(t.Context()) {
			if err != nil {
				lost = append(lost, AsLost(err))
			} else {
				got = append(got, *e)
				a.Advance()
			}
		}
		if !reflect.DeepEqual(got, want) || !reflect.DeepEqual(lost, wantLost) {
			t.Fatalf("got %q and %v", pathsOf(got), lost)
		}
	})
}

func TestALostLeafIsStoredAgainAsItWas(t *testing.T) {
	s, entries := &sharing{shelf: newShelf()}, numbered("f", 3000)
	former := s.write(entries, 100)
	for _, leaf := range former.children {
		delete(s.pages, leaf.Ref.ID)
	}
	w := NewWriter(s, [32]byte{1}, 100)
	w.Follow(s, former, int64(len(entries)))
	for i := range entries {
		check.OK(w.Add(t.Context(), &entries[i]))
	}
	check.Must(w.Finish(t.Context()))
	if got, lost := rest(former.Cursor(s)); len(got) != len(entries) {
		t.Errorf("the former tree has %d entries, and %v", len(got), lost)
	}
}
