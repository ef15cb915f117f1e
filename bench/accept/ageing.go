//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/store"
	"github.com/quire-backup/quire/bench/internal/work"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/sync"
)

// ageing makes its history through the library, which spares 2,000 derivations of the key.
// Requests are counted there too, so each listing is one however long it is.
func (u *user) ageing(ctx context.Context) error {
	b, err := local.Open(u.vault.Dir)
	if err != nil {
		return err
	}
	defer b.Close()
	opt := sync.Options{Passphrase: u.passphrase, Layout: u.layout, CacheDir: u.path("writer's cache")}
	v, err := sync.Create(ctx, b, opt)
	if err != nil {
		return err
	}
	source, revisions := u.path("small"), max(int(2000*u.scale), 11)
	var sizes [2]int64
	for n := range revisions {
		if err := work.Age(ctx, source, n); err != nil {
			return err
		}
		if _, err = v.Backup(ctx, source, sync.BackupOptions{}); err == nil && (n == 0 || n == revisions-1) {
			sizes[min(n, 1)], err = u.vault.Size()
		}
		if err != nil {
			return err
		}
	}
	u.atMost("stored for each revision", (sizes[1]-sizes[0])/int64(revisions-1), 25*harness.KiB)
	if err := u.readHistory(ctx); err != nil || u.layout == sync.Files { // That takes a request for each file, at any age.
		return err
	}
	opt.CacheDir = ""
	for _, step := range []struct {
		when  string
		args  []string
		limit int64
	}{
		{"with no prune", nil, 1100},
		{"after a prune that forgets nothing", []string{"prune", u.vault.URL}, 40},
		{"after keeping the last ten", []string{"forget", u.vault.URL, "--keep-last", "10", "--prune"}, 30},
	} {
		if step.args != nil {
			_, err = u.quire(ctx, step.args...)
		}
		if err == nil {
			v, err = sync.Open(ctx, b, opt)
		}
		if err == nil {
			_, err = v.Restore(ctx, sync.RestoreOptions{To: u.path("out")})
		}
		if err != nil {
			return err
		}
		u.requestsAtMost("restore with no cache, "+step.when, store.Traffic{Requests: v.Traffic().Requests}, step.limit)
		if err := errors.Join(u.compare(source), testtree.Remove(u.path("out"))); err != nil {
			return err
		}
	}
	return nil
}

// readHistory times the commands that go through every revision, as multiples of one that reads next to nothing.
func (u *user) readHistory(ctx context.Context) error {
	var floor float64
	vault := u.vault.URL
	for _, args := range [][]string{
		{"ls", vault}, {"find", vault, "file-07.bin"}, {"log", vault, "small/" + work.AgeingPath(707)}, {"verify", vault}, {"du", vault}, {"prune", "-n", vault},
	} {
		var times []float64
		for range 3 {
			usage, err := u.bench.Run(ctx, u.command(nil, args...))
			if times = append(times, usage.Elapsed.Seconds()); err != nil {
				return err
			}
		}
		if slices.Sort(times); floor == 0 {
			floor = times[1]
			continue
		}
		u.row("time of "+args[0]+", over that of ls", fmt.Sprintf("%.1f (%.2f s)", times[1]/floor, times[1]), "at most 4", times[1] <= 4*floor)
	}
	const block = 4 * harness.KiB
	var cached int64
	err := filepath.WalkDir(u.path("home", ".cache"), func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			cached += (info.Size() + block - 1) / block * block
		}
		return err
	})
	// Each revision's own record takes a block too.
	u.atMost("the cache after that, in whole blocks", cached, cache.Spare+2001*block)
	return err
}
