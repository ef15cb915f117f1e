//go:build unix

package harness

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/quire-backup/quire/internal/dev/testtree"
)

const (
	// manyFiles is where deleting a tree starts to cost, both then and afterwards: for a minute,
	// ext4 without a journal steps over each freed inode whenever it makes a file.
	manyFiles     = 1000
	afterDeletion = 61 * time.Second
)

func (b *Bench) open() (err error) {
	if b.Dir == "" {
		b.Dir, err = os.MkdirTemp("", "quire-bench-")
		b.temporary = true
	}
	if err != nil {
		return err
	}
	if b.Dir, err = filepath.Abs(b.Dir); err != nil {
		return err
	}
	if err := os.MkdirAll(b.spent(), 0o700); err != nil {
		return err
	}
	b.Scratch, err = os.MkdirTemp(b.Dir, "run-")
	return err
}

func (b *Bench) close() {
	dir := b.Scratch
	if b.temporary {
		dir = b.Dir
	}
	if err := testtree.Remove(dir); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
	}
}

func (b *Bench) spent() string { return filepath.Join(b.Dir, "spent") }

// WithRoom gives use a new directory with room for about so many files and bytes. If the
// files are many, they are set aside afterwards, and deleted only when the disk needs it.
func (b *Bench) WithRoom(ctx context.Context, files, bytes int64, use func(dir string) error) error {
	if err := b.makeRoom(ctx, files, bytes); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(b.Scratch, "")
	if err != nil {
		return err
	}
	failure := use(dir)
	if files < manyFiles || b.inMemory() {
		err = testtree.Remove(dir)
	} else {
		err = os.Rename(dir, filepath.Join(b.spent(), filepath.Base(b.Scratch)+"-"+filepath.Base(dir)))
	}
	if failure != nil {
		return failure
	}
	return err
}

// inMemory is true of a tmpfs, where deleting leaves nothing to step over, and what is kept takes the programs' memory.
func (b *Bench) inMemory() bool {
	const tmpfs = 0x1021994
	var disk syscall.Statfs_t
	return syscall.Statfs(b.Dir, &disk) == nil && disk.Type == tmpfs
}

func (b *Bench) makeRoom(ctx context.Context, files, bytes int64) error {
	// Each file may come with a directory, and each of those takes a block, except in memory.
	inodes, blocks := uint64(2*files), uint64(2*files)
	if b.inMemory() {
		blocks = uint64(files)
	}
	need := uint64(bytes) + blocks*4*KiB + GiB
	for cleared := false; ; cleared = true {
		var disk syscall.Statfs_t
		if err := syscall.Statfs(b.Dir, &disk); err != nil {
			return err
		}
		if disk.Bavail*uint64(disk.Bsize) >= need && (disk.Files == 0 || disk.Ffree >= inodes) {
			return nil
		}
		if cleared {
			return fmt.Errorf("%s has no room for %d files in %d MiB", b.Dir, inodes, need/MiB)
		}
		fmt.Fprintf(os.Stderr, "The disk is nearly full: emptying %s, then waiting a minute for it to settle.\n", b.spent())
		if err := testtree.Remove(b.spent()); err != nil {
			return err
		}
		if err := os.Mkdir(b.spent(), 0o700); err != nil {
			return err
		}
		syscall.Sync()
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(afterDeletion):
		}
	}
}
