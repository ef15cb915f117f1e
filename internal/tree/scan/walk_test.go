//go:build unix

package scan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/tree/pattern"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func build(t testing.TB, nodes ...string) string {
	t.Helper()
	dir := t.TempDir()
	t.Cleanup(func() { must(t, testtree.Remove(dir)) })
	must(t, testtree.Write(dir, nodes...))
	return dir
}

func open(t testing.TB, root string, opt Options) *Source {
	t.Helper()
	s, err := Open(root, opt)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

// wantWalk checks a walk's paths. "-path" is LeftOut, "!path" Unreadable and "?path" Unlistable.
func wantWalk(t *testing.T, s *Source, want string) map[string]*Item {
	t.Helper()
	var got []string
	items := map[string]*Item{}
	for item, err := range s.Walk(t.Context()) {
		must(t, err)
		key := []string{Found: "", LeftOut: "-", Unreadable: "!", Unlistable: "?"}[item.Status] + cmp.Or(item.Path, ".")
		got, items[key] = append(got, key), item
	}
	if strings.Join(got, " ") != want {
		t.Fatalf("got  %s\nwant %s", strings.Join(got, " "), want)
	}
	return items
}

func wantReasons(t *testing.T, items map[string]*Item, reasons map[string]error) {
	t.Helper()
	for key, want := range reasons {
		if !errors.Is(items[key].Err, want) {
			t.Errorf("%s: got %v, want %v", key, items[key].Err, want)
		}
	}
}

func TestRandomTreesComeInIndexOrder(t *testing.T) {
	for seed := range uint64(10) {
		dir := build(t)
		must(t, testtree.Build(dir, seed, testtree.Options{Nodes: 150, MaxSize: 100}))
		want, err := testtree.Snapshot(dir)
		must(t, err)
		var paths []string
		for item, err := range open(t, dir, Options{}).Walk(t.Context()) {
			must(t, err, item.Err)
			n := want[cmp.Or(item.Path, ".")]
			if item.Size != n.Size || !item.Mtime.Std().Equal(n.Mtime) || item.Target != n.Target || item.UID != n.UID ||
				fs.FileMode(item.Mode).Perm() != n.Mode.Perm() || (item.Kind == manifest.Directory) != n.Mode.IsDir() {
				t.Errorf("seed %d: got %+v, want %+v", seed, item.Entry, n)
			}
			paths = append(paths, item.Path)
		}
		if !slices.IsSortedFunc(paths, manifest.Compare) || len(paths) != len(want) || len(slices.Compact(paths)) != len(want) {
			t.Errorf("seed %d: of %d paths, got %q", seed, len(want), paths)
		}
	}
}

func TestADirectoryTooLargeToSortInMemory(t *testing.T) {
	nodes := []string{"first"}
	for i := range 9000 {
		nodes = append(nodes, fmt.Sprintf("%0250d == first", i))
	}
	count := 0
	for item, err := range open(t, build(t, nodes...), Options{TempDir: t.TempDir()}).Walk(t.Context()) {
		must(t, err)
		if count > 0 && count < len(nodes) && item.Path != fmt.Sprintf("%0250d", count-1) {
			t.Fatalf("item %d is %q", count, item.Path)
		}
		count++
	}
	if count != len(nodes)+1 {
		t.Errorf("got %d items", count)
	}
}

func TestRules(t *testing.T) {
	filter, err := pattern.New([]string{"*.o", "!wanted.log"}, nil)
	must(t, err)
	dir := build(t, ".quireignore: \ufeff*.log\r\n/top\r\n!a.o\r\n[broken\r\n", "a.log", "a.o", "top/x", "wanted.log",
		"big: "+strings.Repeat("x", 101), "sub/.quireignore: !b.log\n/only-here", "sub/a.log", "sub/b.log", "sub/only-here", "sub/top",
		"cache/CACHEDIR.TAG: "+cacheSignature+"\n# more", "fake/CACHEDIR.TAG: Signature: 0", "vault/x", "z/only-here")
	t.Chdir(dir)
	socket, err := new(net.ListenConfig).Listen(t.Context(), "unix", "socket")
	must(t, err)
	defer socket.Close()
	alias := filepath.Join(build(t, "alias -> "+filepath.Join(dir, "vault")), "alias")
	s := open(t, dir, Options{Filter: filter, LargerThan: 100, LeaveOut: []string{alias, filepath.Join(dir, "missing")}})
	items := wantWalk(t, s, ". .quireignore -a.log -a.o -big -cache fake -socket sub -top -vault wanted.log z "+
		"fake/CACHEDIR.TAG sub/.quireignore -sub/a.log sub/b.log -sub/only-here sub/top z/only-here")
	wantReasons(t, items, map[string]error{
		"-a.log": ErrIgnored, "-a.o": ErrExcluded, "-big": ErrTooLarge, "-cache": ErrCache, "-socket": ErrSocket, "-vault": ErrLeaveOut,
	})
	if items["-top"].Kind != manifest.Directory || items["-a.o"].Kind != manifest.File {
		t.Error("what is left out has no kind")
	}
	wantWalk(t, open(t, filepath.Join(dir, "cache"), Options{}), ". CACHEDIR.TAG")
}

func TestIncludes(t *testing.T) {
	filter, err := pattern.New(nil, []string{"/a/b"})
	must(t, err)
	items := wantWalk(t, open(t, build(t, "a/b/c", "a/x", "y/z"), Options{Filter: filter}), ". a -y a/b -a/x a/b/c")
	wantReasons(t, items, map[string]error{"-y": ErrNotIncluded})
}

func TestBadIgnoreFilesLeaveNothingOut(t *testing.T) {
	dir := build(t, "a/.quireignore: x\ncaf\xe9", "a/x", "b/.quireignore -> ../rules", "b/x", "rules: x")
	items := wantWalk(t, open(t, dir, Options{}), ". a b rules !a/.quireignore a/x b/.quireignore b/x")
	if got := items["!a/.quireignore"].Err.Error(); !strings.Contains(got, "line 2") {
		t.Error(got)
	}
}

func TestOnly(t *testing.T) {
	dir := build(t, ".quireignore: *.o", "a/b/c", "a/b/c.o", "a/x", "a/y", "link -> a", "z")
	only := []string{"a/b/c", "a/b", "a/b/d", "a/y", "gone/x", "link/x"}
	wantWalk(t, open(t, dir, Options{Only: only}), ". a link a/b a/y a/b/c -a/b/c.o")
	wantWalk(t, open(t, dir, Options{Only: []string{}}), ".")
}

func TestRoots(t *testing.T) {
	dir := build(t, "d/file: four", "to-dir -> d", "to-file -> d/file", "dangling -> nowhere")
	wantWalk(t, open(t, filepath.Join(dir, "to-dir"), Options{}), ". file")
	top := wantWalk(t, open(t, filepath.Join(dir, "to-file"), Options{}), ".")["."]
	if got := contents(t, top); got != "four" || top.Kind != manifest.File {
		t.Errorf("got %q from %+v", got, top)
	}
	for _, name := range []string{"missing", "dangling"} {
		if _, err := Open(filepath.Join(dir, name), Options{}); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if _, err := Open(dir, Options{LeaveOut: []string{dir}}); !errors.Is(err, ErrLeaveOut) {
		t.Errorf("the vault as the source: %v", err)
	}
}

func TestWhatCannotBeReadIsNamed(t *testing.T) {
	if here, err := testtree.Unprivileged(t.Name()); !here {
		must(t, err)
		return
	}
	dir := build(t, "closed/x", "file", "names-only/x", "open/x")
	must(t, os.Chmod(filepath.Join(dir, "closed"), 0), os.Chmod(filepath.Join(dir, "file"), 0), os.Chmod(filepath.Join(dir, "names-only"), 0o400))
	items := wantWalk(t, open(t, dir, Options{}), ". closed file names-only open ?closed !names-only/x open/x")
	_, items["file"].Err = items["file"].Open()
	wantReasons(t, items, map[string]error{"?closed": fs.ErrPermission, "!names-only/x": fs.ErrPermission, "file": fs.ErrPermission})

	// Only its owner may open a file without touching its access time.
	if contents(t, wantWalk(t, open(t, "/etc/passwd", Options{}), ".")["."]) == "" {
		t.Error("another user's file is empty")
	}
}

// manyDirs is enough directories that the walk cannot have reached the last when it yields the root.
func manyDirs() (nodes []string) {
	for i := range 4 * batchesAhead {
		nodes = append(nodes, fmt.Sprintf("%03d/x", i))
	}
	return nodes
}

func TestChangesDuringTheWalk(t *testing.T) {
	dir := build(t, append(manyDirs(), "gone/x", "swapped/x", "z/x")...)
	vault := filepath.Join(dir, "z", "vault")
	var last []string
	for item, err := range open(t, dir, Options{LeaveOut: []string{vault}}).Walk(t.Context()) {
		must(t, err)
		if item.Path == "z" {
			must(t, os.RemoveAll(filepath.Join(dir, "gone")), os.RemoveAll(filepath.Join(dir, "swapped")),
				testtree.Write(dir, "swapped -> z", "z/vault/object"))
		}
		last = append(last, fmt.Sprint(item.Path, item.Status))
	}
	want := []string{fmt.Sprint("gone", Unlistable), fmt.Sprint("swapped", Unlistable), fmt.Sprint("z/vault", LeftOut), fmt.Sprint("z/x", Found)}
	if last = last[len(last)-len(want):]; !slices.Equal(last, want) {
		t.Errorf("the walk ends in %q", last)
	}
}

func TestAFileThatVanishesAfterTheListingIsDropped(t *testing.T) {
	var nodes []string
	for i := range (batchesAhead + 4) * batchSize {
		nodes = append(nodes, fmt.Sprintf("%05d == first", i))
	}
	dir := build(t, slices.Concat([]string{"first", "gone", "now-a-dir"}, nodes)...)
	var last *Item
	for item, err := range open(t, dir, Options{}).Walk(t.Context()) {
		must(t, err)
		switch last = item; item.Path {
		case "00000":
			must(t, os.Remove(filepath.Join(dir, "gone")), os.Remove(filepath.Join(dir, "now-a-dir")), testtree.Write(dir, "now-a-dir/x"))
		case "gone":
			t.Errorf("got %+v", item)
		}
	}
	if last.Status != Unreadable || !errors.Is(last.Err, errReplaced) {
		t.Errorf("a directory whose children are not walked is %+v", last)
	}
}

func TestACancelledWalkEndsInAnError(t *testing.T) {
	s := open(t, build(t, manyDirs()...), Options{})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var last error
	for _, last = range s.Walk(ctx) {
		cancel()
	}
	if !errors.Is(last, context.Canceled) {
		t.Errorf("got %v", last)
	}
}

// BenchmarkWalk holds the walk against the standard library's, with a stat of each file.
func BenchmarkWalk(b *testing.B) {
	var nodes []string
	for i := range 20_000 {
		nodes = append(nodes, fmt.Sprintf("%d/%d/file-%d: ", i/2000, i/100, i))
	}
	dir := build(b, nodes...)
	b.Run("scan", func(b *testing.B) {
		s := open(b, dir, Options{})
		for b.Loop() {
			for _, err := range s.Walk(b.Context()) {
				if err != nil {
					b.Fatal(err)
				}
			}
		}
	})
	b.Run("WalkDir", func(b *testing.B) {
		for b.Loop() {
			must(b, filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error {
				if err == nil {
					_, err = d.Info()
				}
				return err
			}))
		}
	})
}
