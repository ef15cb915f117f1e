package manifest

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestAFollowedTreeHoldsItsEntriesAndStaysAsItIsWithoutChange(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, tree, sizes, mean := newShelf(), Tree{}, map[string]int64{}, rapid.IntRange(2, 40).Draw(t, "mean")
		for range 6 {
			if rapid.IntRange(0, 4).Draw(t, "anew") == 0 {
				sizes = drawSizes(t)
			}
			for range rapid.IntRange(0, 40).Draw(t, "changes") {
				path := anyPath.Draw(t, "path")
				if sizes[path]++; rapid.Bool().Draw(t, "deleted") {
					delete(sizes, path)
				}
			}
			want := files(sizes)
			tree = s.follow(tree, want, mean)
			if got, lost := rest(tree.Cursor(s)); !reflect.DeepEqual(got, want) || len(lost) > 0 {
				t.Fatalf("got %q and %v", pathsOf(got), lost)
			}
			if again := s.follow(tree, want, mean); !again.Equal(tree) {
				t.Fatal("the same entries made another tree")
			}
		}
	})
}

func (s *shelf) size() (total int) {
	for _, page := range s.pages {
		total += len(page)
	}
	return total
}

func TestATreeThatAgesStaysShallowAndCheapToChange(t *testing.T) {
	s, entries, random := newShelf(), numbered("f", 8000), rand.New(rand.NewPCG(1, 2))
	tree := s.write(entries, 512)
	whole := s.size()
	change := func(n int) (cost int) {
		for range n {
			entries[random.IntN(len(entries))].Size++
		}
		before := s.size()
		tree = s.follow(tree, entries, 512)
		return s.size() - before + len(tree.page())
	}
	for range 30 {
		change(10)
	}
	if cost := change(1); cost > whole/100 || tree.height > 1 {
		t.Errorf("one change costs %d bytes of %d, at a height of %d", cost, whole, tree.height)
	}
	// Deletions leave no trail of nearly empty pages.
	entries = slices.DeleteFunc(entries, func(Entry) bool { return random.IntN(20) > 0 })
	change(0)
	s.loads = 0
	if rest(tree.Cursor(s)); s.loads > len(entries)/3 {
		t.Errorf("%d entries lie in %d pages", len(entries), s.loads)
	}
}

func TestAChangeAmongFullPagesDoesNotShiftTheRest(t *testing.T) {
	s, entries := newShelf(), numbered("f", 400)
	for i := range entries {
		entries[i].Xattrs = []Xattr{{"user.large", string(make([]byte, 8<<10))}}
	}
	tree := s.write(entries, 512)
	before := s.size()
	entries[3].Xattrs = append(entries[3].Xattrs, Xattr{"user.more", string(make([]byte, 9<<10))})
	if s.follow(tree, entries, 512); s.size()-before > 2*maxLeafBytes {
		t.Errorf("it cost %d bytes", s.size()-before)
	}
}
