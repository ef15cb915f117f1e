//go:build unix

package extract

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

func TestWhatDiffersIsKeptUnlessOverwritten(t *testing.T) {
	source := scratch(t, "dir/inner", "empty", "file: new", "link -> new", "same")
	there := []string{"dir: a file", "empty/", "file: old", "link -> old", "same"}
	rev, dest := record(t, source), scratch(t, there...)
	for _, dryRun := range []bool{true, false} {
		res := rev.restore(t, Job{Dest: dest, DryRun: dryRun})
		res.want(t, Kept, "dir", "dir/inner", "empty", "file", "link")
		res.want(t, Unchanged, "", "same")
		wantNodes(t, dest, there...)
	}
	for _, dryRun := range []bool{true, false} {
		rev.restore(t, Job{Dest: dest, Overwrite: true, DryRun: dryRun}).want(t, Written, "dir", "dir/inner", "empty", "file", "link")
	}
	rev.wantFetched(t, "empty", "file", "dir/inner")
	wantTree(t, snapshot(t, source), dest)
}

func TestAFullDirectoryGivesWayOnlyWithDelete(t *testing.T) {
	rev, dest := record(t, scratch(t, "x")), scratch(t, "x/precious")
	rev.restore(t, Job{Dest: dest, Overwrite: true}).wantReason(t, "x", ErrNotEmpty)
	rev.restore(t, Job{Dest: dest, Delete: true}).want(t, Kept, "x")
	rev.restore(t, Job{Dest: dest, Overwrite: true, Delete: true, Spare: func(string, bool) bool { return true }}).want(t, Kept, "x")
	wantNodes(t, dest, "x/precious")
	rev.restore(t, Job{Dest: dest, Overwrite: true, Delete: true}).want(t, Deleted, "x/precious")
	wantNodes(t, dest, "x")
}

func TestDryRunCreatesNothing(t *testing.T) {
	dest := scratch(t)
	res := record(t, scratch(t, "a/b")).restore(t, Job{Dest: filepath.Join(dest, "deeper"), DryRun: true, Delete: true})
	res.want(t, Written, "", "a", "a/b")
	if _, err := os.Lstat(dest); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the parent of Dest: %v", err)
	}
}

func TestDeleteSpares(t *testing.T) {
	there := []string{"a/keep", "a/gone", "empty/gone", "cache/x", "old/deep/secret", "old/deep/gone", "old/gone/x", "z -> a"}
	rev, dest := record(t, scratch(t, "a/keep", "absent/x/y", "empty/")), scratch(t, there...)
	spare := func(path string, dir bool) bool { return path == "cache" && dir || path == "old/deep/secret" && !dir }
	for _, dryRun := range []bool{true, false} {
		wantNodes(t, dest, there...)
		res := rev.restore(t, Job{Dest: dest, Delete: true, Spare: spare, DryRun: dryRun})
		res.want(t, Deleted, "a/gone", "empty/gone", "old/deep/gone", "old/gone", "old/gone/x", "z")
	}
	wantNodes(t, dest, "a/keep", "absent/x/y", "empty/", "cache/x", "old/deep/secret")
}

func TestNothingOutsideChanges(t *testing.T) {
	source := scratch(t, "dir/victim: new", "file: new", "hard: new", "same: old", "twin1: old", "twin2 == twin1")
	must(t, os.Chmod(filepath.Join(source, "same"), 0o400))
	rev := record(t, source)
	for _, overwrite := range []bool{false, true} {
		top := scratch(t, "out/victim: old", "out/other: old", "dest/dir -> ../out", "dest/file -> ../out/victim",
			"dest/extra -> ../out", "dest/hard == out/victim", "dest/same == out/victim", "dest/twin1 == out/other", "link -> out")
		before := snapshot(t, filepath.Join(top, "out"))
		for _, dest := range []string{"dest", "link"} {
			rev.restore(t, Job{Dest: filepath.Join(top, dest), Overwrite: overwrite, Delete: true})
			wantTree(t, before, filepath.Join(top, "out"))
			if overwrite {
				wantTree(t, snapshot(t, source), filepath.Join(top, dest))
			}
		}
	}
}

func TestFollowDest(t *testing.T) {
	top := scratch(t, "real/", "link -> real")
	record(t, scratch(t, "file")).restore(t, Job{Dest: filepath.Join(top, "link"), FollowDest: true})
	wantNodes(t, top, "real/file: file", "link -> real")
}

func TestMalformedEntriesAreRefused(t *testing.T) {
	top := scratch(t, "out/")
	rev := record(t, scratch(t, "link -> ../out", "z"))
	bad := []string{"..", "../out/x", "/x", "a//b", "a\x00", "link", "./y"}
	for _, path := range bad {
		rev.entries = append(rev.entries, &manifest.Entry{Path: path, Kind: manifest.FIFO})
	}
	rev.entries = append(rev.entries, &manifest.Entry{Path: "zz", Kind: 99})
	bad = append(bad, "zz")
	slices.Sort(bad)
	dest := filepath.Join(top, "dest")
	rev.restore(t, Job{Dest: dest}, bad...)

	rev.entries = append(rev.entries[:3], &manifest.Entry{Path: "link/x", Kind: manifest.FIFO})
	rev.restore(t, Job{Dest: dest, Overwrite: true}).want(t, Kept, "link", "link/x")
	wantNodes(t, top, "out/", "dest/link -> ../out", "dest/z: z")
}

func TestDamagedContentsNeverGetTheName(t *testing.T) {
	rev, dest := record(t, scratch(t, "a", "b", "c", "d")), scratch(t, "c: older")
	rev.contents["b"], rev.contents["c"] = []byte("wrong"), nil
	rev.restore(t, Job{Dest: dest, Overwrite: true}, "b", "c").wantReason(t, "b", errDamaged)
	wantNodes(t, dest, "a", "c: older", "d")
}

func TestANameThatCannotBeWrittenCostsOnlyItself(t *testing.T) {
	rev, dest := record(t, scratch(t, "a", "b", "c")), scratch(t)
	long := "b" + strings.Repeat("x", 2000)
	rev.entry("b").Path, rev.contents[long] = long, rev.contents["b"]
	rev.restore(t, Job{Dest: dest}, long)
	wantNodes(t, dest, "a", "c")
}

func TestDamagedIndex(t *testing.T) {
	rev := record(t, scratch(t, "a/1", "b/2", "b/sub/3", "c/4", "d/5"))
	dest := scratch(t, "b/2", "b/unknown", "c2", "d/unknown")
	rev.lost = []string{"b"}
	rev.drop("d", "b/sub")
	rev.restore(t, Job{Dest: dest, Delete: true}, "b").wantReason(t, "b", errDamaged)
	wantNodes(t, dest, "a/1", "b/2", "b/sub/3", "b/unknown", "c/4", "c2", "d/5", "d/unknown")
}

func TestAnErrorAloneIsFatalAndDeletesNothing(t *testing.T) {
	rev, dest := record(t, scratch(t, "a", "b")), scratch(t, "a", "b")
	res := rev.try(t.Context(), Job{Dest: dest, Delete: true, Entries: func(yield func(*manifest.Entry, error) bool) {
		_ = yield(rev.entry(""), nil) && yield(rev.entry("a"), nil) && yield(nil, errDamaged)
	}})
	if !errors.Is(res.err, errDamaged) {
		t.Errorf("got %v", res.err)
	}
	wantNodes(t, dest, "a", "b")
}

func TestReportCanStopTheJob(t *testing.T) {
	rev, dest := record(t, scratch(t, "a", "b")), scratch(t)
	err := Run(t.Context(), Job{Dest: dest, Entries: rev.below(""), Contents: rev,
		Report: func(*manifest.Entry, Outcome, error) error { return errDamaged }})
	if !errors.Is(err, errDamaged) {
		t.Errorf("got %v", err)
	}
	wantNodes(t, dest, "a")
}

func TestAnInterruptedRestoreCarriesOn(t *testing.T) {
	source, dest := scratch(t, "a", "b: "+strings.Repeat("b", 3*bufferSize), "c"), scratch(t)
	rev := record(t, source)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	res := rev.try(ctx, Job{Dest: dest, Wrote: func(n int64) {
		if n > 1 {
			cancel()
		}
	}})
	if !errors.Is(res.err, context.Canceled) {
		t.Fatalf("got %v", res.err)
	}
	wantNodes(t, dest, "a")

	// This is what a killed process leaves.
	must(t, testtree.Write(dest, tempName("b")))
	rev.restore(t, Job{Dest: dest})
	rev.wantFetched(t, "b", "c")
	wantTree(t, snapshot(t, source), dest)
}

func TestOnlyOurOwnTemporaryFilesAreRemoved(t *testing.T) {
	backedUp, others := tempName("x"), tempName("other")
	rev, dest := record(t, scratch(t, backedUp, "file")), scratch(t, backedUp, ".quire-mine.tmp")
	rev.restore(t, Job{Dest: dest})
	wantNodes(t, dest, backedUp, ".quire-mine.tmp", "file")

	dest = scratch(t, tempName("file"), others)
	rev.restore(t, Job{Root: "file", Dest: filepath.Join(dest, "file")})
	wantNodes(t, dest, "file", others)
}

// A file system that folds names shows it in one way: a name that was not in the listing is taken.
func TestANameThatIsTakenButNotListedIsACollision(t *testing.T) {
	rev, dest := record(t, scratch(t, "a", "b", "dir/inner", "file", "hard == a")), scratch(t)
	res := rev.restore(t, Job{Dest: dest, Overwrite: true, Entries: func(yield func(*manifest.Entry, error) bool) {
		for _, e := range rev.entries {
			if e.Path == "b" {
				must(t, testtree.Write(dest, "dir/", "file: theirs", "hard: theirs"))
			}
			if !yield(e, nil) {
				return
			}
		}
	}}, "dir", "dir/inner", "file", "hard")
	for _, path := range []string{"dir", "file", "hard"} {
		res.wantReason(t, path, ErrCollision)
	}
	wantNodes(t, dest, "a", "b", "dir/", "file: theirs", "hard: theirs")
}
