package work

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/testtree"
)

func TestCheckNoticesEachDifference(t *testing.T) {
	build := func(nodes ...string) string {
		dir := t.TempDir()
		if err := testtree.Write(dir, nodes...); err != nil {
			t.Fatal(err)
		}
		return dir
	}
	want, err := Read(build("d/a: one", "d/b: two", "empty/"))
	if err != nil || want.Files != 2 || want.Bytes != 6 {
		t.Fatalf("read %+v, %v", want, err)
	}
	if err := want.Check(build("d/a: one", "d/b: two", "empty/"), false); err != nil {
		t.Error(err)
	}
	for name, nodes := range map[string][]string{
		"changed byte":      {"d/a: onE", "d/b: two", "empty/"},
		"swapped contents":  {"d/a: two", "d/b: one", "empty/"},
		"missing directory": {"d/a: one", "d/b: two"},
		"extra file":        {"d/a: one", "d/b: two", "empty/", "c"},
		"another kind":      {"d/a: one", "d/b: two", "empty: "},
	} {
		if want.Check(build(nodes...), false) == nil {
			t.Errorf("%s went unnoticed", name)
		}
	}
	if err := want.Check(want.dir, true); err != nil {
		t.Error(err)
	}
	if err := os.Chtimes(filepath.Join(want.dir, "d", "a"), time.Time{}, time.Unix(1e9, 0)); err != nil {
		t.Fatal(err)
	}
	if want.Check(want.dir, true) == nil || want.Check(want.dir, false) != nil {
		t.Error("a changed time must count in an exact check, and only there")
	}
}
