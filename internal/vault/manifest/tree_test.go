package manifest

import (
	"context"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/quire-backup/quire/internal/dev/check"
)

var anyMean = rapid.SampledFrom([]int{1, 2, 4, 16, 512})

func TestOrder(t *testing.T) {
	if paths := []string{"", "a", "a.txt", "b", "a/x", "a/y", "a/x/deep", "b/z"}; !slices.IsSortedFunc(paths, Compare) {
		t.Error("the example in docs/format.md is out of order")
	}
	rapid.Check(t, func(t *rapid.T) {
		if a, b := anyPath.Draw(t, "a"), anyPath.Draw(t, "b"); Compare(a, b) != modelCompare(a, b) {
			t.Fatalf("got %d", Compare(a, b))
		}
	})
}

func TestACursorAgreesWithASortedList(t *testing.T) {
	ctx := t.Context()
	rapid.Check(t, func(t *rapid.T) {
		s, sizes := newShelf(), drawSizes(t)
		all := pathsOf(files(sizes))
		var tree Tree
		check.OK(tree.UnmarshalText(check.Must(s.write(files(sizes), anyMean.Draw(t, "mean")).MarshalText())))
		if got, lost := rest(tree.Cursor(s)); !slices.Equal(pathsOf(got), all) || lost != nil {
			t.Fatalf("got %q, %v", pathsOf(got), lost)
		}

		sought, forwards := rapid.SliceOfN(anyPath, 5, 5).Draw(t, "sought"), tree.Cursor(s)
		slices.SortFunc(sought, modelCompare)
		for _, path := range sought {
			s.loads = 0
			if e := check.Must(forwards.Find(ctx, path)); (e != nil) != (sizes[path] > 0) || e != nil && e.Path != path || s.loads > tree.height+1 {
				t.Fatalf("finding %q gave %+v after %d loads", path, e, s.loads)
			}
			for _, deep := range []bool{false, true} {
				want := slices.DeleteFunc(slices.Clone(all), func(p string) bool {
					below, ok := strings.CutPrefix(p, strings.TrimPrefix(path+"/", "/"))
					return !ok || below == "" || !deep && strings.Contains(below, "/")
				})
				c := tree.Cursor(s)
				check.OK(c.Below(ctx, path, deep))
				if got, _ := rest(c); !slices.Equal(pathsOf(got), want) {
					t.Fatalf("below %q (deep %v): got %q, want %q", path, deep, pathsOf(got), want)
				}
			}
		}
	})
}

func TestDiffAgreesWithComparingMaps(t *testing.T) {
	ctx := t.Context()
	rapid.Check(t, func(t *rapid.T) {
		before := drawSizes(t)
		after, want := maps.Clone(before), map[string][2]int64{}
		for path, size := range rapid.MapOf(anyPath, rapid.Int64Range(0, 2)).Draw(t, "edits") {
			if after[path] = size; size == 0 {
				delete(after, path)
			}
			if size != before[path] {
				want[path] = [2]int64{before[path], size}
			}
		}
		s, got, order := newShelf(), map[string][2]int64{}, []string(nil)
		for pair, err := range Diff(ctx, s, s.write(files(before), anyMean.Draw(t, "mean")), s.write(files(after), anyMean.Draw(t, "later mean"))) {
			check.OK(err)
			var path string
			var sizes [2]int64
			for i, e := range []*Entry{pair.Old, pair.New} {
				if e != nil {
					path, sizes[i] = e.Path, e.Size
				}
			}
			got[path], order = sizes, append(order, path)
		}
		if !maps.Equal(got, want) || len(order) != len(want) || !slices.IsSortedFunc(order, modelCompare) {
			t.Fatalf("got %v in the order %q, want %v", got, order, want)
		}
	})
}

func TestOneChangeWritesAndReadsFewPages(t *testing.T) {
	s, entries := newShelf(), numbered("file", 10_000)
	before := s.write(entries, 16)
	pages := len(s.pages)
	for at := 0; at < len(entries); at += 1999 {
		edited := slices.Clone(entries)
		edited[at].Size++
		for name, changed := range map[string][]Entry{
			"edit":      edited,
			"removal":   slices.Delete(slices.Clone(entries), at, at+1),
			"insertion": slices.Insert(slices.Clone(entries), at+1, Entry{Path: entries[at].Path + "x", Kind: File}),
		} {
			most := before.height + 1
			if name != "edit" {
				most *= 3 // Cut points near it may move.
			}
			held := len(s.pages)
			after := s.write(changed, 16)
			s.loads = 0
			pairs := 0
			for _, err := range Diff(t.Context(), s, before, after) {
				check.OK(err)
				pairs++
			}
			if written := len(s.pages) - held; pairs != 1 || written > most || s.loads > 3*most || after.Equal(before) {
				t.Errorf("%s at %d: %d pairs; of %d pages %d were written and %d loaded", name, at, pairs, pages, written, s.loads)
			}
		}
	}
}

func TestALostPageCostsOnlyItsRange(t *testing.T) {
	s, entries := newShelf(), numbered("file", 200)
	tree := s.write(entries, 4)
	for id, page := range maps.Clone(s.pages) {
		delete(s.pages, id)
		got, losses := rest(tree.Cursor(s))
		if len(losses) != 1 {
			t.Fatalf("got the losses %v", losses)
		}
		want := slices.DeleteFunc(pathsOf(entries), func(p string) bool { return p >= losses[0].From && (losses[0].Until == "" || p < losses[0].Until) })
		if !slices.Equal(pathsOf(got), want) || len(want) == len(entries) {
			t.Fatalf("%v, but %d entries are left and not %d", losses[0], len(got), len(want))
		}
		s.pages[id] = page
	}
}

func TestLargeEntriesMakePagesThatCanBeRead(t *testing.T) {
	heavy := numbered("f", 12)
	for i := range heavy {
		heavy[i].Xattrs = []Xattr{{"user.x", strings.Repeat("x", MaxXattrBytes-10)}}
	}
	for name, entries := range map[string][]Entry{
		"a deep directory":  numbered(strings.Repeat("long/", 12_000), 150),
		"the longest paths": numbered(strings.Repeat("x", MaxPath-7), 40),
		"attributes":        heavy,
	} {
		s := newShelf()
		var tree Tree
		check.OK(tree.UnmarshalText(check.Must(s.write(entries, 512).MarshalText())))
		if got, lost := rest(tree.Cursor(s)); len(got) != len(entries) {
			t.Errorf("%s: got %d of %d entries, and %d losses", name, len(got), len(entries), len(lost))
		}
	}
}

func TestWriterRefusesWhatWouldSpoilAPage(t *testing.T) {
	for name, e := range map[string]Entry{
		"repeated":    {Path: "m", Kind: File},
		"earlier":     {Path: "a", Kind: File},
		"climbing":    {Path: "z/..", Kind: File},
		"no kind":     {Path: "z"},
		"mode":        {Path: "z", Kind: File, Mode: 0o100644},
		"nanoseconds": {Path: "z", Kind: File, Mtime: Time{Nsec: -1}},
		"size":        {Path: "z", Kind: File, Size: MaxFileSize + 1},
		"too large":   {Path: "z", Kind: Symlink, Target: strings.Repeat("x", 4<<20)},
	} {
		s, ctx := newShelf(), context.Background()
		w := NewWriter(s, [32]byte{}, 512)
		check.OK(w.Add(ctx, &Entry{Path: "m", Kind: File}))
		err := w.Add(ctx, &e)
		if got, lost := rest(check.Must(w.Finish(ctx)).Cursor(s)); err == nil || len(got) != 1 {
			t.Errorf("%s: got %v, %d entries, %v", name, err, len(got), lost)
		}
	}
}
