//go:build fuse

// These tests mount for real, which needs /dev/fuse and fusermount3.
package mount_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	stdsync "sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/app/mount"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/scratchvault"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/sync"
)

var (
	largeSize = flag.Int64("size", 40<<20, "bytes in the large file")
	manyNames = flag.Int("names", 3000, "names in the large directory; its bound on memory matters from about 100000")
)

// mounted is a vault on its Path("mnt").
type mounted struct {
	unmount func()
	ended   func() error

	mu       stdsync.Mutex
	problems []string
}

func mountVault(t *testing.T, v *scratchvault.Vault) *mounted {
	t.Helper()
	ctx, cancel := context.WithCancel(v.Context)
	ready, result := make(chan struct{}), make(chan error, 1)
	m := &mounted{ended: stdsync.OnceValue(func() error { return <-result })}
	go func() {
		result <- mount.Serve(ctx, v.Vault, v.Path("mnt"), mount.Options{
			Ready: func() { close(ready) },
			Problem: func(path string, _ error) {
				m.mu.Lock()
				defer m.mu.Unlock()
				m.problems = append(m.problems, path)
			},
		})
	}()
	m.unmount = func() {
		cancel()
		is(t, m.ended(), nil)
		_, err := os.Stat(v.Path("mnt"))
		is(t, err, fs.ErrNotExist)
	}
	select {
	case <-ready:
	case err := <-result:
		t.Fatal(err)
	}
	t.Cleanup(m.unmount)
	return m
}

func (m *mounted) named(t *testing.T, path string) {
	t.Helper()
	m.mu.Lock()
	defer m.mu.Unlock()
	if !slices.Contains(m.problems, path) {
		t.Errorf("the problems are %q; want %s", m.problems, path)
	}
}

func is(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got %v; want %v", got, want)
	}
}

func shows(t *testing.T, dir string, want testtree.Tree) {
	t.Helper()
	if diff := testtree.Diff(want, check.Must(testtree.Snapshot(dir)), testtree.HardLinks, testtree.Holes); len(diff) > 0 {
		t.Fatalf("%s:\n%s", dir, strings.Join(diff, "\n"))
	}
}

func TestShowsEveryRevisionExactly(t *testing.T) {
	scratchvault.InBothLayouts(t, func(t *testing.T, v *scratchvault.Vault) {
		check.OK(testtree.Build(v.Path("photos"), 5, testtree.Options{Nodes: 120}))
		v.Write("photos/caf\xe9/\xff\n", "notes.txt")
		states := map[sync.Revision]testtree.Tree{v.Save("photos"): check.Must(testtree.Snapshot(v.Path("photos")))}
		check.Must(testtree.Edit(v.Path("photos"), 6, 20, testtree.Options{}))
		latest := check.Must(testtree.Snapshot(v.Path("photos")))
		states[v.Save("photos")] = latest
		states[v.Save("notes.txt")] = check.Must(testtree.Snapshot(v.Path("notes.txt")))

		mountVault(t, v)
		shows(t, v.Path("mnt/latest/photos"), latest)
		for rev, want := range states {
			shows(t, v.Path("mnt/revisions/"+rev.Time.Local().Format("2006-01-02_15.04.05_")+rev.ID[:8]+"/"+rev.Folder), want)
		}
		if got := check.Must(filepath.Glob(v.Path("mnt/*/*"))); len(got) != 2+len(states) {
			t.Errorf("the top levels hold %q", got)
		}
		_, err := os.Stat(v.Path("mnt/latest/photos/no such name"))
		is(t, err, fs.ErrNotExist)
	})
}

func TestIsReadOnlyAndGrantsNothing(t *testing.T) {
	v := scratchvault.New(t, sync.Files, 8)
	v.Write("photos/a")
	v.Save("photos")
	mountVault(t, v)
	is(t, os.WriteFile(v.Path("mnt/latest/photos/a"), nil, 0o644), syscall.EROFS)
	is(t, os.Remove(v.Path("mnt/latest/photos/a")), syscall.EROFS)
	is(t, unix.Access(v.Path("mnt/latest/photos/a"), unix.X_OK), syscall.EACCES)
	var stat unix.Statfs_t
	check.OK(unix.Statfs(v.Path("mnt"), &stat))
	if want := int64(unix.ST_RDONLY | unix.ST_NOSUID | unix.ST_NODEV); stat.Flags&want != want {
		t.Errorf("the mount's flags are %#x", stat.Flags)
	}
}

func TestInodesAreDistinctAndSurviveARemount(t *testing.T) {
	v := scratchvault.New(t, sync.Packs, 8)
	v.Write("photos/a/b", "photos/b", "work/b")
	v.Save("photos")
	inodes := func() map[uint64]string {
		defer mountVault(t, v).unmount()
		paths := map[uint64]string{}
		check.OK(filepath.Walk(v.Path("mnt"), func(path string, info fs.FileInfo, err error) error {
			inode := check.Must(info, err).Sys().(*syscall.Stat_t).Ino
			if paths[inode] != "" {
				t.Errorf("%s has the inode of %s", path, paths[inode])
			}
			paths[inode] = path
			return nil
		}))
		return paths
	}
	before := inodes()
	v.Save("work")
	after := inodes()
	for inode, path := range before {
		if after[inode] != path {
			t.Errorf("%s has another inode now", path)
		}
	}
}

func TestFetchesLittleMoreThanIsRead(t *testing.T) {
	noise := func() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), *largeSize) }
	scratchvault.InBothLayouts(t, func(t *testing.T, v *scratchvault.Vault) {
		check.Must(v.BackupStream(v.Context, "disk", noise(), sync.BackupOptions{}))
		mountVault(t, v)
		// same reads a range through the mount, and returns what that cost.
		same := func(offset, length int64) (bytesFetched, requests int64) {
			file, want, before := check.Must(os.Open(v.Path("mnt/latest/disk"))), noise(), v.Traffic()
			defer file.Close()
			check.Must(io.CopyN(io.Discard, want, offset))
			got, expected := make([]byte, 64<<10), make([]byte, 64<<10)
			for at := offset; at < offset+length; at += int64(len(got)) {
				check.Must(io.ReadFull(want, expected))
				if check.Must(file.ReadAt(got, at)); !bytes.Equal(got, expected) {
					t.Fatalf("wrong bytes at %d", at)
				}
			}
			after := v.Traffic()
			bytesFetched, requests = after.BytesDownloaded-before.BytesDownloaded, after.Requests-before.Requests
			t.Logf("%d bytes at %d: fetched %d in %d requests", length, offset, bytesFetched, requests)
			return bytesFetched, requests
		}
		if fetched, _ := same(*largeSize/2+1234, 1<<20); fetched >= 9<<20 {
			t.Error("that is 9 MiB or more")
		}
		if fetched, requests := same(0, *largeSize); fetched > *largeSize+12<<20 || requests > *largeSize>>19+20 {
			t.Error("that is too much for one pass")
		}
	})
}

func TestManyReadersShareOneOpenFile(t *testing.T) {
	scratchvault.InBothLayouts(t, func(t *testing.T, v *scratchvault.Vault) {
		want := v.WriteNoise("disk", 6<<20+17)
		v.Save("disk")
		mountVault(t, v)
		file := check.Must(os.OpenFile(v.Path("mnt/latest/disk"), os.O_RDONLY|unix.O_DIRECT, 0))
		defer file.Close()
		var readers stdsync.WaitGroup
		for seed := range uint64(4) {
			readers.Go(func() {
				random := rand.New(rand.NewPCG(seed, 0))
				for range 10 {
					got := make([]byte, 1+random.IntN(700<<10))
					offset := random.IntN(len(want))
					if n, _ := file.ReadAt(got, int64(offset)); !bytes.Equal(got[:n], want[offset:min(offset+len(got), len(want))]) {
						t.Errorf("wrong bytes at %d", offset)
					}
				}
			})
		}
		readers.Wait()
	})
}

func TestNeighboursFetchTheirBundleOnce(t *testing.T) {
	v := scratchvault.New(t, sync.Packs, 512)
	for i := range 100 {
		v.WriteNoise(fmt.Sprint("photos/", i), 5000+i)
	}
	v.Save("photos")
	mountVault(t, v)
	shows(t, v.Path("mnt/latest/photos"), check.Must(testtree.Snapshot(v.Path("photos"))))
	if fetched := v.Traffic().BytesDownloaded; fetched > 1<<20 {
		t.Errorf("fetched %d bytes", fetched)
	}
}

func heapInUse() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestListsALargeDirectoryInPieces(t *testing.T) {
	v := scratchvault.New(t, sync.Packs, 512)
	check.OK(os.Mkdir(v.Path("many"), 0o755))
	name := func(i int) string { return fmt.Sprintf("%08d", i) }
	for i := range *manyNames {
		// Links are quicker to make than files, up to the file system's limit.
		if first := i - i%1000; i == first {
			v.Write("many/" + name(i))
		} else {
			check.OK(os.Link(v.Path("many/"+name(first)), v.Path("many/"+name(i))))
		}
	}
	v.Save("many")
	mountVault(t, v)
	dir := check.Must(os.Open(v.Path("mnt/latest/many")))
	defer dir.Close()
	before := heapInUse()
	for _, count := range []int{*manyNames / 2, *manyNames} {
		check.Must(dir.Seek(0, io.SeekStart))
		for i := range count {
			if got := check.Must(dir.Readdirnames(1)); got[0] != name(i) {
				t.Fatalf("name %d is %q", i, got)
			}
		}
	}
	_, err := dir.Readdirnames(1)
	is(t, err, io.EOF)
	grown := heapInUse() - before
	if t.Logf("%d names grew the heap by %d bytes", *manyNames, grown); grown > 32<<20 {
		t.Error("that is too much")
	}
}

func TestDamagedContentsCostOnlyTheirOwnPart(t *testing.T) {
	scratchvault.InBothLayouts(t, func(t *testing.T, v *scratchvault.Vault) {
		want := v.WriteNoise("photos/film", 12<<20)
		v.Save("photos")
		v.Rot("vault")
		m := mountVault(t, v)
		got, err := os.ReadFile(v.Path("mnt/latest/photos/film"))
		is(t, err, syscall.EIO)
		m.named(t, "photos/film")
		least := map[string]int{sync.Files: 6<<20 - 128<<10, sync.Packs: 2<<20 - 128<<10}[v.Layout()]
		if len(got) < least || !bytes.HasPrefix(want, got) {
			t.Errorf("read %d bytes before the damage, or wrong ones", len(got))
		}
		file, tail := check.Must(os.Open(v.Path("mnt/latest/photos/film"))), make([]byte, 1<<20)
		defer file.Close()
		if check.Must(file.ReadAt(tail, 11<<20)); !bytes.HasSuffix(want, tail) {
			t.Error("wrong bytes after the damage")
		}
	})
}

func TestALostPageIsAnErrorAndNotAnAbsence(t *testing.T) {
	v := scratchvault.New(t, sync.Packs, 16)
	const count = 200
	for i := range count {
		v.Write(fmt.Sprint("photos/", i))
	}
	v.Save("photos")
	v.Rot("vault/.quire/index")
	m := mountVault(t, v)
	listed, err := os.ReadDir(v.Path("mnt/latest/photos"))
	is(t, err, syscall.EIO)
	m.named(t, "photos")
	found := 0
	for i := range count {
		if _, err := os.Stat(v.Path(fmt.Sprint("mnt/latest/photos/", i))); err == nil {
			found++
		} else {
			is(t, err, syscall.EIO)
		}
	}
	if found == count || found != len(listed) {
		t.Errorf("listed %d names and found %d", len(listed), found)
	}
}

func TestADamagedRevisionLeavesTheOthers(t *testing.T) {
	v := scratchvault.New(t, sync.Files, 8)
	v.Write("photos/a", "work/b")
	v.Save("photos")
	lost := v.Save("work")
	check.OK(os.Remove(check.Must(filepath.Glob(v.Path("vault/.quire/log/r-*" + lost.ID)))[0]))
	mountVault(t, v)
	for _, dir := range []string{"mnt/latest", "mnt/revisions"} {
		listed, err := os.ReadDir(v.Path(dir))
		if is(t, err, syscall.EIO); len(listed) != 1 {
			t.Errorf("%s lists %v", dir, listed)
		}
	}
	check.Must(os.ReadFile(v.Path("mnt/latest/photos/a")))
	_, err := os.Stat(v.Path("mnt/latest/work"))
	is(t, err, syscall.EIO)
}

func TestEndsWhenBusyAndWhenUnmountedFromOutside(t *testing.T) {
	v := scratchvault.New(t, sync.Files, 8)
	v.Write("photos/a")
	v.Save("photos")
	m := mountVault(t, v)
	busy := check.Must(os.Open(v.Path("mnt/latest/photos/a")))
	m.unmount()
	_, err := io.ReadAll(busy)
	is(t, err, syscall.EIO)
	check.OK(busy.Close())

	m = mountVault(t, v)
	check.OK(exec.Command("fusermount3", "-u", v.Path("mnt")).Run())
	is(t, m.ended(), nil)
}
