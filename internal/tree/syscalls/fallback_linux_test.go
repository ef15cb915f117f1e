package syscalls

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// These tests run the code for older kernels and for macOS beside the code that replaces it here.

func openTree(t *testing.T, nodes ...string) Dir {
	t.Helper()
	path := t.TempDir()
	if err := testtree.Write(path, nodes...); err != nil {
		t.Fatal(err)
	}
	dir, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(dir.Close)
	return dir
}

func TestOpeningFollowsNoSymlinkAtAnyLength(t *testing.T) {
	// With these, a path is cut just before, at and just after PATH_MAX.
	deep := strings.Repeat(strings.Repeat("d", 254)+"/", 16)
	opens := map[string]bool{"a/b/file": true, "link/b/file": false, "a/b/link": false, "a/missing": false}
	nodes := []string{"a/b/file", "link -> a", "a/b/link -> file"}
	for length := 13; length < 19; length++ {
		file, below := deep+strings.Repeat("f", length), deep+strings.Repeat("g", length)+"/file"
		nodes, opens[file], opens[below] = append(nodes, file, below), true, true
	}
	dir := openTree(t, nodes...)
	for path, want := range opens {
		for _, open := range []func(int, string, int) (int, error){openBelow, openStepwise} {
			fd, err := open(dir.fd, path, unix.O_RDONLY)
			if (err == nil) != want {
				t.Errorf("%.20q, %d bytes: %v", path, len(path), err)
			}
			if err == nil {
				_ = unix.Close(fd)
			}
		}
	}
}

func TestStatWithoutStatx(t *testing.T) {
	dir := openTree(t, "file", "dir/", "link -> file", "hard == file")
	for _, name := range []string{".", "file", "dir", "link"} {
		want, err := dir.Lstat(name)
		got, oldErr := posixStat(dir.fd, name)
		if want.Birth = (manifest.Time{}); err != nil || oldErr != nil || got != want {
			t.Errorf("%s: got %+v, %v; want %+v, %v", name, got, oldErr, want, err)
		}
	}
}

func TestChmodFollowsNoSymlink(t *testing.T) {
	for _, chmod := range []func(Dir, string, uint32) error{chmodNoFollow, chmodPinned} {
		dir := openTree(t, "file", "link -> file")
		fileErr, linkErr := chmod(dir, "file", 0o4001), chmod(dir, "link", 0o777)
		if st, err := dir.Lstat("file"); fileErr != nil || linkErr == nil || err != nil || st.Mode != 0o4001 {
			t.Errorf("mode %o after %v and %v; %v", st.Mode, fileErr, linkErr, err)
		}
	}
}
