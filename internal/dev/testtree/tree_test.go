//go:build unix

package testtree

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func scratch(t *testing.T) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "tree")
	t.Cleanup(func() { must(t, Remove(dir)) })
	return dir
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestASeedGivesOneTreeWithEveryKind(t *testing.T) {
	a, b, c := scratch(t), scratch(t), scratch(t)
	opt := Options{Nodes: 300, MaxSize: 20_000}
	must(t, errors.Join(Build(a, 1, opt), Build(b, 1, opt), Build(c, 2, opt)))
	if diff := Compare(a, b); len(diff) > 0 {
		t.Errorf("one seed, two trees: %q", diff)
	}
	if len(Compare(a, c)) == 0 {
		t.Error("two seeds, one tree")
	}
	snapshot, err := Snapshot(a)
	must(t, err)
	for what, is := range map[string]func(Node) bool{
		"symlink":             func(n Node) bool { return n.Target != "" },
		"FIFO":                func(n Node) bool { return n.Mode&fs.ModeNamedPipe != 0 },
		"hard link":           func(n Node) bool { return n.LinkedTo != "" },
		"hole":                func(n Node) bool { return n.Allocated < n.Size },
		"read-only directory": func(n Node) bool { return n.Mode.IsDir() && n.Mode&0o200 == 0 },
		"time before 1970":    func(n Node) bool { return n.Mtime.Unix() < 0 },
	} {
		found := false
		for _, n := range snapshot {
			found = found || is(n)
		}
		if !found {
			t.Errorf("no %s among %d nodes", what, len(snapshot))
		}
	}
}

func TestEditsWorkWithoutPrivileges(t *testing.T) {
	if here, err := Unprivileged(t.Name()); !here {
		must(t, err)
		return
	}
	a, b := scratch(t), scratch(t)
	must(t, errors.Join(Build(a, 3, Options{}), Build(b, 3, Options{})))
	log, err := Edit(b, 3, 200, Options{})
	must(t, err)
	for _, e := range edits {
		if !strings.Contains(strings.Join(log, "\n"), e.name) {
			t.Errorf("200 edits, and none is %q", e.name)
		}
	}
	if len(Compare(a, b)) == 0 {
		t.Error("the edits changed nothing")
	}
}

func TestDiffSeesEachChange(t *testing.T) {
	past := time.Unix(1e9, 0)
	for want, change := range map[string]func(file string) error{
		"missing": os.Remove,
		"extra":   func(f string) error { return os.Mkdir(f+"2", 0o700) },
		"SHA-256": func(f string) error { return os.WriteFile(f, []byte("two"), 0) },
		"mode":    func(f string) error { return os.Chmod(f, 0o644|fs.ModeSetuid) },
		"mtime":   func(f string) error { return SetMtime(f, past.Add(1000)) },
		"xattrs":  func(f string) error { return setXattr(f, "user.a", nil) },
		"kind":    func(f string) error { return errors.Join(os.Remove(f), makeSpecial(f, false, false, 0)) },
		"target":  func(f string) error { return errors.Join(os.Remove(f), os.Symlink("x", f)) },
		"hard link": func(f string) error {
			return errors.Join(os.Remove(f), os.Link(filepath.Join(filepath.Dir(f), "a"), f))
		},
	} {
		dir := scratch(t)
		file := filepath.Join(dir, "f")
		must(t, errors.Join(Write(dir, "a: one", "f: one"), SetMtime(file, past)))
		before, err := Snapshot(dir)
		must(t, errors.Join(err, change(file)))
		after, err := Snapshot(dir)
		must(t, err)
		delete(before, ".")
		delete(after, ".")
		if diff := strings.Join(Diff(before, after), "\n"); !strings.Contains(diff, ": "+want) {
			t.Errorf("want a line about %s, got %q", want, diff)
		}
	}
}

func TestDiffSeesFilledHolesAndOwnersUnlessExcused(t *testing.T) {
	want, got := Tree{"f": {Size: 1 << 20}}, Tree{"f": {Size: 1 << 20, Allocated: 1 << 20, UID: 1}}
	if diff := Diff(want, got); len(diff) != 2 {
		t.Errorf("got %q", diff)
	}
	if diff := Diff(want, got, Holes, Owners); len(diff) != 0 {
		t.Errorf("got %q", diff)
	}
}
