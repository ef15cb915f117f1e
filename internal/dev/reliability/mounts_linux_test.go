//go:build mounts

// These tests mount small file systems, so they need root:
//
//	sudo go test -tags mounts -run FullDisk ./internal/dev/reliability

package reliability_test

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
)

// mount gives a directory a disk of its own, and returns the means to change that disk's size.
func (u user) mount(name string, size int) (resize func(size int)) {
	mount := func(flags uintptr, size int) {
		check.OK(syscall.Mount("tmpfs", u.path(name), "tmpfs", flags, fmt.Sprint("size=", size)))
	}
	check.OK(os.MkdirAll(u.path(name), 0o700))
	mount(0, size)
	u.Cleanup(func() { check.OK(syscall.Unmount(u.path(name), 0)) })
	return func(size int) { mount(syscall.MS_REMOUNT, size) }
}

// cram takes the last free byte of a disk.
func (u user) cram(dir string) {
	if err := os.WriteFile(u.path(dir+"/.DS_Store"), make([]byte, 32<<20), 0o600); err == nil {
		u.Fatalf("%s did not fill up", dir)
	}
}

func (u user) wantFull(args ...string) {
	u.Helper()
	if _, said := u.run(1, args...); !strings.Contains(said, "space") && !strings.Contains(said, "full") || strings.Count(said, "\n") > 3 {
		u.Errorf("quire %s said: %s", strings.Join(args, " "), said)
	}
}

func TestAFullDiskAtTheVault(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		u := newUser(t)
		u.mount("vault", 5<<20)
		u.create(layout)
		for seed := range uint64(2) {
			u.fill(seed, 20, 100<<10)
			u.run(0, "backup", "home", "vault")
		}
		u.fill(2, 20, 100<<10)
		u.wantFull("backup", "home", "vault")
		u.cram("vault")
		u.wantFull("backup", "home", "vault")
		u.run(0, "verify", "--data", "vault")
		// The second backup rewrote every file, which pinned the first.
		pins, _ := u.run(0, "pin", "vault")
		u.run(0, "unpin", "vault", strings.Fields(pins)[0])
		u.run(0, "forget", "--keep-last", "1", "--prune", "vault")
		u.fill(2, 15, 100<<10)
		for i := 15; i < 20; i++ {
			check.OK(os.Remove(u.path(fmt.Sprintf("home/%04d", i))))
		}
		u.run(0, "backup", "home", "vault")
		u.wantRestored()
	})
}

func TestAFullDiskAtTheCache(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		u := newUser(t)
		u.mount(".cache", 64<<10)
		u.create(layout)
		u.cram(".cache")
		for seed := range uint64(2) {
			u.fill(seed, 500, 1000)
			if _, said := u.run(0, "backup", "home", "vault"); !strings.Contains(said, "the cache cannot be written") {
				t.Errorf("the backup said: %s", said)
			}
		}
		u.run(0, "forget", "--keep-last", "1", "--prune", "vault")
		u.run(0, "verify", "--data", "vault")
		u.wantRestored()
	})
}

func TestAFullDiskAtTheRestoreTarget(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		u := newUser(t)
		resize := u.mount("out", 1<<20)
		u.create(layout)
		u.fill(0, 20, 100<<10)
		u.run(0, "backup", "home", "vault")
		u.wantFull("restore", "vault", "--to", "out")
		want := filesIn(u.path("home"))
		for path, data := range filesIn(u.path("out/home")) {
			if !bytes.Equal(data, want[path]) {
				t.Errorf("%s was left, and is not whole", path)
			}
		}
		resize(4 << 20)
		u.wantRestored()
	})
}
