//go:build unix

package extract

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

func roundTrip(t *rapid.T) {
	source, dest := scratch(t), scratch(t)
	opt := testtree.Options{Nodes: rapid.IntRange(1, 40).Draw(t, "nodes"), MaxSize: 40_000}
	must(t, testtree.Build(source, rapid.Uint64().Draw(t, "seed"), opt))
	want, rev := snapshot(t, source), record(t, source)

	first := rev.restore(t, Job{Dest: dest})
	wantTree(t, want, dest)
	if len(first.paths[Written]) != len(want) {
		t.Fatalf("%d paths written, of %d", len(first.paths[Written]), len(want))
	}

	rev.restore(t, Job{Dest: dest}).want(t, Unchanged, first.paths[Written]...)
	rev.wantFetched(t)
	wantTree(t, want, dest)

	log, err := testtree.Edit(dest, rapid.Uint64().Draw(t, "edit seed"), rapid.IntRange(1, 10).Draw(t, "edits"), opt)
	must(t, err)
	t.Log(log)
	edited := snapshot(t, dest)
	rev.restore(t, Job{Dest: dest, Overwrite: true, Delete: true, DryRun: true})
	rev.wantFetched(t)
	wantTree(t, edited, dest)
	rev.restore(t, Job{Dest: dest, Overwrite: true, Delete: true}).want(t, Kept)
	wantTree(t, want, dest)
}

// TestRandomTrees runs as the user, and if that is root then as nobody too.
func TestRandomTrees(t *testing.T) {
	rapid.Check(t, roundTrip)
	unprivileged(t)
}

func TestDepthBeyondEveryLimit(t *testing.T) {
	bottom := strings.Repeat(strings.Repeat("d", 30)+"/", 300)
	source, dest := scratch(t, bottom+"file", bottom+"link -> file", "hard == "+bottom+"file"), scratch(t)
	want := snapshot(t, source)

	var limit syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	withFewFiles := func(do func()) {
		must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 100, Max: limit.Max}))
		defer func() { must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)) }()
		do()
	}
	withFewFiles(func() { record(t, source).restore(t, Job{Dest: dest}) })
	wantTree(t, want, dest)
	withFewFiles(func() { record(t, scratch(t, "only")).restore(t, Job{Dest: dest, Delete: true}) })
	wantNodes(t, dest, "only")
}

func TestManyBatches(t *testing.T) {
	var nodes []string
	for i := range 2*batchFiles + 10 {
		nodes = append(nodes, fmt.Sprintf("%d/%d", i%3, i))
	}
	source, dest := scratch(t, nodes...), scratch(t)
	large := bytes.Repeat([]byte("0123456789abcde"), batchBytes/14)
	must(t, os.WriteFile(filepath.Join(source, "1", "large"), large, 0o600))
	rev := record(t, source)
	var wrote, want atomic.Int64
	rev.restore(t, Job{Dest: dest, Wrote: func(n int64) { wrote.Add(n) }})
	wantTree(t, snapshot(t, source), dest)
	for _, e := range rev.entries {
		want.Add(e.Size)
	}
	if wrote.Load() != want.Load() || !slices.IsSortedFunc(rev.fetched, manifest.Compare) {
		t.Errorf("told of %d bytes, want %d, fetched in index order", wrote.Load(), want.Load())
	}
}

func TestTimesOverTheFileSystemsRange(t *testing.T) {
	source, dest := scratch(t, "file", "dir/", "link -> file"), scratch(t)
	rev := record(t, source)
	for _, year := range []int{-5000, 1600, 1901, 1969, 2263, 2440, 30000} {
		when := time.Date(year, 12, 31, 23, 59, 59, 123_456_789, time.UTC)
		for _, e := range rev.entries {
			e.Mtime = manifest.TimeOf(when)
			must(t, testtree.SetMtime(filepath.Join(source, e.Path), when))
		}
		rev.restore(t, Job{Dest: dest})
		wantTree(t, snapshot(t, source), dest)
		must(t, testtree.Remove(dest))
	}
}

func TestPartOfAFolder(t *testing.T) {
	source := scratch(t, "a/b/one", "a/b/c/two", "a/bb", "top")
	rev := record(t, source)
	for _, root := range []string{"a/b", "a/b/one"} {
		dest := filepath.Join(scratch(t), "new", "parents", "here")
		rev.restore(t, Job{Root: root, Dest: dest, Delete: true})
		wantTree(t, snapshot(t, filepath.Join(source, root)), dest)
	}
}

func TestAFolderThatIsOneFile(t *testing.T) {
	source, dest := filepath.Join(scratch(t, "file"), "file"), scratch(t)
	record(t, source).restore(t, Job{Dest: dest}).want(t, Written, "")
	wantTree(t, snapshot(t, source), dest)
}

func TestDestIsTheCurrentDirectory(t *testing.T) {
	source, dest := scratch(t, "a/b"), scratch(t, "extra")
	t.Chdir(dest)
	record(t, source).restore(t, Job{Dest: ".", Delete: true})
	wantTree(t, snapshot(t, source), dest)
}

func TestNodesThatTheirOwnerCannotRead(t *testing.T) {
	if !unprivileged(t) {
		return
	}
	source, dest := scratch(t, "dir/sub/file", "dir/sub/hard == dir/sub/file"), scratch(t)
	rev := record(t, source)
	for _, e := range rev.entries {
		e.Mode, e.Xattrs = 0, []manifest.Xattr{{Name: "user.a", Value: "1"}}
	}
	rev.restore(t, Job{Dest: dest})
	for _, e := range rev.entries {
		e.Xattrs = []manifest.Xattr{{Name: "user.b", Value: "2"}}
	}
	rev.restore(t, Job{Dest: dest, Delete: true}).want(t, Written)
	rev.wantFetched(t)
	for _, path := range []string{"", "dir", "dir/sub", "dir/sub/file"} {
		if mode := lstat(t, dest, path).Mode().Perm(); mode != 0 {
			t.Errorf("%q has the mode %o", path, mode)
		}
		must(t, os.Chmod(filepath.Join(dest, path), 0o700))
	}
	for path, n := range snapshot(t, dest) {
		if n.Xattrs != `"user.b"="2"` {
			t.Errorf("%s has %s", path, n.Xattrs)
		}
	}
}

func TestWhatOnlyRootCanRestore(t *testing.T) {
	if !unprivileged(t) {
		return
	}
	rev, dest := record(t, scratch(t, "device", "theirs")), scratch(t)
	*rev.entry("device") = manifest.Entry{Path: "device", Kind: manifest.CharDevice, Major: 60, Minor: 1}
	theirs := rev.entry("theirs")
	theirs.UID, theirs.GID, theirs.Xattrs = 12345, 12345, []manifest.Xattr{{Name: "trusted.a"}}
	rev.restore(t, Job{Dest: dest}, "device").wantReason(t, "device", os.ErrPermission)
	wantNodes(t, dest, "theirs")
}

func TestBacklogKeepsEveryField(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		entries := rapid.SliceOfN(rapid.Make[manifest.Entry](), 1, 3).Draw(t, "entries")
		b := newBacklog("")
		defer b.close()
		for i := range entries {
			entries[i].Path += "\xff"
			must(t, b.add([]byte{byte(9 - i)}, &node{Entry: &entries[i], Listed: true}))
		}
		var got []manifest.Entry
		for n, err := range b.all() {
			must(t, err)
			got = slices.Insert(got, 0, *n.Entry)
		}
		// Printing takes a nil slice and an empty one for the same.
		if fmt.Sprint(got) != fmt.Sprint(entries) {
			t.Fatalf("got %v", got)
		}
	})
}
