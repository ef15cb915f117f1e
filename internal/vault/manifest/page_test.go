package manifest

import (
	"encoding/binary"
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/varint"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/vectors"
)

func leafOf(entries ...Entry) []byte {
	page, previous := varint.AppendUints([]byte{leafPage, pageVersion}, uint32(len(entries))), ""
	for i := range entries {
		page, previous = AppendEntry(page, previous, &entries[i]), entries[i].Path
	}
	return page
}

func leafAt(paths ...string) []byte {
	var entries []Entry
	for _, path := range paths {
		entries = append(entries, Entry{Path: path, Kind: Directory})
	}
	return leafOf(entries...)
}

func TestEveryFieldOfAnEntrySurvives(t *testing.T) {
	text := rapid.Map(rapid.SliceOfN(rapid.Byte(), 0, 3), func(b []byte) string { return string(b) })
	instant := rapid.Custom(func(t *rapid.T) Time {
		return Time{rapid.Int64().Draw(t, "seconds"), rapid.Int32Range(0, 999_999_999).Draw(t, "nanoseconds")}
	})
	ref := rapid.Custom(func(t *rapid.T) Ref {
		n := rapid.Uint32Range(0, crypt.MaxBlockSize)
		return Ref{rapid.Make[ID]().Draw(t, "id"), n.Draw(t, "size"), Place{rapid.Make[PackID]().Draw(t, "pack"), n.Draw(t, "offset"), n.Draw(t, "length")}, n.Draw(t, "start")}
	})
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.Uint32()
		e := Entry{
			Path: anyPath.Draw(t, "path"), Kind: Kind(rapid.IntRange(1, 8).Draw(t, "kind")), Mode: n.Draw(t, "mode") & 0o7777,
			Mtime: instant.Draw(t, "mtime"), Birth: instant.Draw(t, "birth"), UID: n.Draw(t, "uid"), GID: n.Draw(t, "gid"),
			User: text.Draw(t, "user"), Group: text.Draw(t, "group"), Target: text.Draw(t, "target"), LinkGroup: text.Draw(t, "links"),
			Major: n.Draw(t, "major"), Minor: n.Draw(t, "minor"), Sparse: rapid.Bool().Draw(t, "sparse"), Unstable: rapid.Bool().Draw(t, "unstable"),
		}
		for range rapid.IntRange(0, 2).Draw(t, "xattrs") {
			e.Xattrs = append(e.Xattrs, Xattr{"x" + text.Draw(t, "name"), text.Draw(t, "value")})
		}
		if rapid.Bool().Draw(t, "with contents") {
			e.Kind, e.Size, e.SHA256 = File, rapid.Int64Range(0, MaxFileSize).Draw(t, "size"), rapid.Make[[32]byte]().Draw(t, "sum")
			switch refs := rapid.SliceOfN(ref, 2, 3).Draw(t, "refs"); rapid.IntRange(0, 3).Draw(t, "where") {
			case 0:
				e.Content.Object = Object{refs[0].ID, e.Size + 300, anyPath.Draw(t, "stored under")}
			case 1:
				refs[0].ID, e.Size, e.Content.Pieces = ID{}, int64(refs[0].Size), refs[:1]
			case 2:
				e.Content.Pieces = refs
			case 3:
				e.Content.Lists = refs
			}
		}
		if got, err := decodeLeaf(leafOf(e)); err != nil || !reflect.DeepEqual(got[0], e) {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

func TestMalformedLeavesAreDamage(t *testing.T) {
	absurd := binary.AppendUvarint(nil, math.MaxInt64)
	// endingIn replaces the count that stands n bytes from the end of an entry.
	endingIn := func(e Entry, n int) []byte { page := leafOf(e); return append(page[:len(page)-n], absurd...) }
	for name, page := range map[string][]byte{
		"parent":           leafAt(".."),
		"parent inside":    leafAt("a", "a/../../x"),
		"dot":              leafAt("."),
		"absolute":         leafAt("/etc"),
		"empty element":    leafAt("a//b"),
		"final slash":      leafAt("a/"),
		"NUL":              leafAt("a\x00b"),
		"repeated":         leafAt("a", "a"),
		"falling":          leafAt("b", "a"),
		"empty":            leafAt(),
		"bytes after":      append(leafAt("a"), 0),
		"later version":    slices.Concat([]byte{leafPage, 2}, leafAt("a")[2:]),
		"a branch":         Tree{}.page(),
		"object's path":    leafOf(Entry{Kind: File, Content: Content{Object: Object{Size: 9, Path: "../x"}}}),
		"count":            slices.Concat([]byte{leafPage, pageVersion}, absurd, leafAt("a")[3:]),
		"attribute count":  endingIn(Entry{Kind: FIFO, Xattrs: []Xattr{{"a", ""}}}, 4),
		"list count":       endingIn(Entry{Kind: File, Content: Content{Lists: []Ref{{}}}}, refSize+1),
		"target's length":  endingIn(Entry{Kind: Symlink, Target: "x"}, 2),
		"too many entries": leafOf(numbered("f", maxPageItems+1)...),
		"paths unfold":     leafOf(numbered(strings.Repeat("x", 100_000), 200)...),
	} {
		check.Allocates(t, 12<<20, func() {
			_, err := decodeLeaf(page)
			check.Damaged(t, err, name)
		})
	}
}

func TestTreesThatLoopOrOverlapAreDamage(t *testing.T) {
	s := newShelf()
	self, leaf := Ref{ID: ID{1}}, s.put(leafAt("a", "c"))
	s.pages[self.ID] = Tree{1, []child{{"a", self}}}.page()
	// Each level names the one below twice, which would make 2^24 leaves.
	doubling := Tree{0, []child{{"a", leaf}, {"d", leaf}}}
	for doubling.height < maxHeight {
		ref := s.put(doubling.page())
		doubling = Tree{doubling.height + 1, []child{{"a", ref}, {strings.Repeat("d", doubling.height+2), ref}}}
	}
	for name, c := range map[string]struct {
		tree    Tree
		entries int
	}{
		"cycle":            {Tree{2, []child{{"a", self}}}, 0},
		"leaf as a branch": {Tree{1, []child{{"a", leaf}}}, 0},
		"empty branch":     {Tree{1, []child{{"a", s.put(Tree{}.page())}}}, 0},
		"other first path": {Tree{0, []child{{"b", leaf}}}, 0},
		"past its sibling": {Tree{0, []child{{"a", leaf}, {"c", s.put(leafAt("c"))}}}, 1},
		"doubling":         {doubling, 2},
	} {
		s.loads = 0
		if got, lost := rest(c.tree.Cursor(s)); len(got) != c.entries || len(lost) == 0 || s.loads > 3*maxHeight {
			t.Errorf("%s: got %d entries and %d losses in %d loads", name, len(got), len(lost), s.loads)
		}
	}
	_, err := decodeBranch(Tree{height: maxHeight + 1}.page())
	check.Damaged(t, err, "height")
}

func collect(t *testing.T, s *shelf, e *Entry) (refs []Ref, err error) {
	for ref, err := range e.Pieces(t.Context(), s, crypt.NewBlocks(&crypt.Keyring{}, crypt.ContentBlock)) {
		if err != nil {
			return refs, err
		}
		refs = append(refs, ref)
	}
	return refs, nil
}

func TestListsOfPieces(t *testing.T) {
	s := newShelf()
	write := func(refs []Ref) *Entry {
		w := PieceWriter{Sink: s}
		for _, ref := range refs {
			check.OK(w.Add(t.Context(), ref))
		}
		e := Entry{Kind: File, Size: int64(len(refs)) * MinPieceSize, Content: check.Must(w.Finish(t.Context()))}
		return &check.Must(decodeLeaf(leafOf(e)))[0]
	}
	var refs []Ref
	for id := range slices.Chunk(check.Noise(1, 16*20_000), 16) {
		refs = append(refs, Ref{ID: ID(id), Size: MinPieceSize})
	}
	neverCut := slices.Repeat([]Ref{{ID: ID{1}, Size: MinPieceSize}}, maxPageItems+1)
	for _, want := range [][]Ref{nil, refs[:2], refs[:maxInlinePieces], refs[:maxInlinePieces+1], neverCut, refs} {
		e := write(want)
		if got, err := collect(t, s, e); err != nil || !slices.Equal(got, want) {
			t.Errorf("got %d of %d pieces, %v", len(got), len(want), err)
		}
		for _, off := range []int64{-1, 2} {
			e.Size += off
			_, err := collect(t, s, e)
			check.Damaged(t, err, "another size", len(want))
		}
	}
	held := len(s.pages)
	if write(slices.Delete(refs, 5000, 5001)); len(s.pages) > held+2 {
		t.Errorf("removing a piece wrote %d pages", len(s.pages)-held)
	}
}

func TestRevisionsOfOtherVersionsOrWithBadFolders(t *testing.T) {
	if _, err := ParseRevision([]byte(`{"version": 2, "folder": []}`)); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("a later version gives %v", err)
	}
	for _, folder := range []Raw{"", "..", "a/b", "a\x00"} {
		_, err := ParseRevision(check.Must((&Revision{Folder: folder}).Marshal()))
		check.Damaged(t, err, folder)
	}
}

func FuzzLeaf(f *testing.F) {
	f.Add([]byte(vectors.Read[struct{ Page vectors.Hex }](f, "leaf").Page))
	f.Add(leafAt("", "a", "a/b"))
	f.Fuzz(func(t *testing.T, page []byte) {
		entries, err := decodeLeaf(page)
		if err != nil {
			check.Damaged(t, err)
			return
		}
		// Entries are carried from one revision into the next, so a writer must take them all.
		s := newShelf()
		again, lost := rest(s.write(entries, 4).Cursor(s))
		if !slices.EqualFunc(entries, again, func(a, b Entry) bool { return a.Path == b.Path && a.SameMetadata(&b) && a.SameContents(&b) }) {
			t.Fatalf("%+v became %+v, %v", entries, again, lost)
		}
		for _, e := range entries {
			if slices.Contains(strings.Split(e.Path, "/"), "..") {
				t.Fatalf("%q was accepted", e.Path)
			}
		}
	})
}

// FuzzTree makes three pages that may name each other, and themselves, in any way.
func FuzzTree(f *testing.F) {
	ref := func(n byte) Ref { return Ref{ID: ID{n}} }
	f.Add(Tree{1, []child{{"a", ref(1)}}}.page(), Tree{0, []child{{"a", ref(2)}, {"c", ref(0)}}}.page(), leafAt("a", "b"))
	f.Fuzz(func(t *testing.T, top, second, third []byte) {
		tree, err := decodeBranch(top)
		if err != nil {
			check.Damaged(t, err)
			return
		}
		s := &shelf{pages: map[ID][]byte{{0}: top, {1}: second, {2}: third}}
		entries, _ := rest(tree.Cursor(s))
		paths := pathsOf(entries)
		if !slices.IsSortedFunc(paths, Compare) || len(slices.Compact(paths)) != len(entries) || s.loads > len(top)+len(second)+len(third) {
			t.Fatalf("got %q in %d loads", pathsOf(entries), s.loads)
		}
	})
}

func FuzzList(f *testing.F) {
	f.Add(appendRefs([]byte{listPage, pageVersion}, []Ref{{Size: MinPieceSize}, {Size: 5}}), int64(MinPieceSize+5))
	f.Fuzz(func(t *testing.T, page []byte, size int64) {
		s := newShelf()
		refs, err := collect(t, s, &Entry{Size: size, Content: Content{Lists: []Ref{s.put(page)}}})
		for _, ref := range refs {
			size -= int64(ref.Size)
		}
		if err != nil {
			check.Damaged(t, err)
		} else if size != 0 {
			t.Fatalf("the pieces are off by %d bytes", size)
		}
	})
}

func FuzzRevision(f *testing.F) {
	f.Add(check.Must((&Revision{Folder: "f", Entries: newShelf().write(numbered("f", 3), 2), Filters: Filters{Exclude: []Raw{"\xff"}}}).Marshal()))
	f.Fuzz(func(t *testing.T, text []byte) {
		switch r, err := ParseRevision(text); {
		case err == nil && !ValidFolder(string(r.Folder)):
			t.Fatalf("the folder %q was accepted", r.Folder)
		case err != nil && !errors.Is(err, errors.ErrUnsupported):
			check.Damaged(t, err)
		}
	})
}
