//go:build unix

package extract

import (
	"crypto/sha256"
	"os"
	"path/filepath"
	"testing"
)

func linked(t *testing.T) *revision {
	t.Helper()
	return record(t, scratch(t, "a: x", "d/b == a", "d/c == a"))
}

func TestLinksWithoutTheirFirstMember(t *testing.T) {
	rev, dest := linked(t), scratch(t)
	rev.restore(t, Job{Root: "d", Dest: dest})
	rev.wantFetched(t, "d/b")
	wantNodes(t, dest, "b: x", "c == b")
}

func TestLinksWhoseFirstCopyIsDamaged(t *testing.T) {
	rev, dest := linked(t), scratch(t)
	rev.contents["a"] = nil
	rev.restore(t, Job{Dest: dest}, "a", "d/b", "d/c")
	rev.wantFetched(t, "a")

	rev.entry("a").Content.Object.Size = 99
	rev.restore(t, Job{Dest: dest}, "a")
	wantNodes(t, dest, "d/b: x", "d/c == d/b")
}

func TestLinksWhoseFirstNameIsTaken(t *testing.T) {
	dest := scratch(t, "a: mine")
	linked(t).restore(t, Job{Dest: dest}).want(t, Kept, "a")
	wantNodes(t, dest, "a: mine", "d/b: x", "d/c == d/b")
}

func TestLinksAreMendedWithoutFetching(t *testing.T) {
	rev, dest := linked(t), scratch(t, "d/b: x", "d/c: x")
	rev.restore(t, Job{Dest: dest})
	rev.wantFetched(t)
	wantNodes(t, dest, "a: x", "d/b == a", "d/c == a")
}

func TestRestoringPartOfAGroupInPlaceKeepsItsLinks(t *testing.T) {
	rev, dest := linked(t), scratch(t)
	rev.restore(t, Job{Dest: dest})
	rev.restore(t, Job{Root: "d", Dest: filepath.Join(dest, "d"), Overwrite: true}).want(t, Written)
	wantNodes(t, dest, "a: x", "d/b == a", "d/c == a")
}

func TestMembersThatWereReadAtDifferentTimesStayApart(t *testing.T) {
	rev, dest := linked(t), scratch(t)
	rev.contents["d/b"], rev.entry("d/b").SHA256 = []byte("y"), sha256.Sum256([]byte("y"))
	rev.restore(t, Job{Dest: dest})
	wantNodes(t, dest, "a: x", "d/b: y", "d/c == a")
}

func TestOverwriteSeparatesWhatWasNotLinked(t *testing.T) {
	source, dest := scratch(t, "a: x", "b: x"), scratch(t)
	rev := record(t, source)
	rev.entry("b").Mtime = rev.entry("a").Mtime
	rev.restore(t, Job{Dest: dest})
	must(t, os.Remove(filepath.Join(dest, "b")), os.Link(filepath.Join(dest, "a"), filepath.Join(dest, "b")))
	rev.restore(t, Job{Dest: dest, Overwrite: true})
	wantNodes(t, dest, "a: x", "b: x")
}

// Names that could not be read keep their old entries, under a group that starts with '/'.
func TestCarriedLinksAreAGroupOfTheirOwn(t *testing.T) {
	nodes := []string{"a: x", "b == a", "c: x", "d/e == a", "d/f == c", "g: y", "h == g"}
	rev, dest := record(t, scratch(t, nodes...)), scratch(t)
	for path, group := range map[string]string{
		"c": "/2d711642b726b044/a", "d/f": "/2d711642b726b044/a", "g": "/a1fce4363854ff88/a", "h": "/a1fce4363854ff88/a",
	} {
		rev.entry(path).LinkGroup = group
	}
	rev.restore(t, Job{Dest: dest})
	rev.wantFetched(t, "a", "c", "g")
	wantNodes(t, dest, nodes...)
	rev.restore(t, Job{Dest: dest, Overwrite: true}).want(t, Written)

	part := scratch(t)
	rev.restore(t, Job{Root: "d", Dest: part})
	wantNodes(t, part, "e: x", "f: x")
}
