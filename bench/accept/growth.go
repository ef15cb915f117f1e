//go:build unix

package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/internal/dev/testtree"
)

// middleOf runs commands in turn, for some rounds, and returns the median time of each.
func (u *user) middleOf(ctx context.Context, rounds int, commands ...harness.Command) ([]time.Duration, error) {
	all := make([][]time.Duration, len(commands))
	for n := range rounds * len(commands) {
		usage, err := u.bench.Run(ctx, commands[n%len(commands)])
		if err != nil {
			return nil, err
		}
		all[n%len(commands)] = append(all[n%len(commands)], usage.Elapsed)
	}
	var middle []time.Duration
	for _, times := range all {
		middle = append(middle, slices.Sorted(slices.Values(times))[rounds/2])
	}
	return middle, nil
}

// ratioAtMost prints how much longer the second of two commands takes than the first.
func (u *user) ratioAtMost(ctx context.Context, measure string, limit float64, first, second harness.Command) error {
	took, err := u.middleOf(ctx, 7, first, second)
	if err == nil {
		u.ratio(measure, limit, took)
	}
	return err
}

func (u *user) ratio(measure string, limit float64, took []time.Duration) {
	ratio := took[1].Seconds() / took[0].Seconds()
	u.row(measure, fmt.Sprintf("%.2f (%.0f ms, %.0f ms)", ratio, took[1].Seconds()*1000, took[0].Seconds()*1000), fmt.Sprint("at most ", limit), ratio <= limit)
}

// saved returns a command that gets its passphrase as a scheduled one does.
func (u *user) saved(args ...string) harness.Command {
	c := u.command(nil, args...)
	c.Env = append(c.Env, "QUIRE_PASSPHRASE=")
	return c
}

// startSaved makes some folders of as many files each, and a vault whose passphrase is saved.
func (u *user) startSaved(ctx context.Context, folders, files int) (sources []string, err error) {
	for i := 0; i < folders*files && err == nil; i++ {
		if i%files == 0 {
			sources = append(sources, u.path("sources", fmt.Sprint("folder", i/files)))
		}
		err = testtree.Write(sources[i/files], fmt.Sprintf("file%d.txt", i))
	}
	if err == nil {
		err = u.startOver(ctx)
	}
	if err == nil {
		_, err = u.quire(ctx, "key", "save", u.vault.URL)
	}
	return sources, err
}

func (u *user) savedPassphrase(ctx context.Context) error {
	sources, err := u.startSaved(ctx, 1, 100)
	if err == nil {
		err = u.backup(ctx, sources...)
	}
	url := u.vault.URL
	for _, args := range [][]string{u.backupArgs(sources...), {"ls", url, "folder0"}, {"cat", url, "folder0/file7.txt"}, {"find", url, "file7*"}, {"log", url}} {
		if err != nil {
			break
		}
		err = u.ratioAtMost(ctx, args[0]+" with a saved passphrase, over that with a given one", 0.2, u.command(nil, args...), u.saved(args...))
	}
	return err
}

func (u *user) manyFolders(ctx context.Context) error {
	sources, err := u.startSaved(ctx, 1000, 1)
	if err != nil {
		return err
	}
	if err := u.backup(ctx, sources...); err != nil {
		return err
	}
	return u.ratioAtMost(ctx, "unchanged backup of 1,000 folders, over that of 100", 10, u.saved(u.backupArgs(sources[:100]...)...), u.saved(u.backupArgs(sources...)...))
}

func (u *user) foldersBesideRestic(ctx context.Context) error {
	program, err := exec.LookPath("restic")
	if err != nil {
		return err
	}
	sources, err := u.startSaved(ctx, 1000, 1)
	theirs, ours := u.commandOf(program, append([]string{"backup", "--quiet"}, sources...)...), u.saved(u.backupArgs(sources...)...)
	for _, c := range []harness.Command{u.commandOf(program, "init"), theirs, ours} {
		if err == nil {
			_, err = u.bench.Run(ctx, c)
		}
	}
	if err != nil {
		return err
	}
	return u.ratioAtMost(ctx, "unchanged backup of 1,000 folders, over restic's", 1, theirs, ours)
}

func (u *user) manyPatterns(ctx context.Context) error {
	sources, err := u.startSaved(ctx, 2, 2000)
	var commands []harness.Command
	for i, count := range []int{1000, 10_000} {
		if err != nil {
			return err
		}
		var lines []string
		for n := range count {
			lines = append(lines, fmt.Sprintf([]string{sources[i] + "/dir%d/file.txt", "name%d", "*.e%d"}[n%3], n))
		}
		file := u.path(fmt.Sprint("patterns", count))
		commands = append(commands, u.saved(u.backupArgs(sources[i], "--exclude-file", file)...))
		if err = os.WriteFile(file, []byte(strings.Join(lines, "\n")), 0o600); err == nil {
			err = u.run(ctx, commands[i])
		}
	}
	if err != nil {
		return err
	}
	return u.ratioAtMost(ctx, "unchanged backup of 2,000 files with 10,000 patterns, over that with 1,000", 2, commands[0], commands[1])
}

// holes compares a sparse file's backup and restore with the one step that must go over its zeros: the checksum of the whole file.
func (u *user) holes(ctx context.Context) error {
	sources, err := u.startSaved(ctx, 1, 1)
	if err != nil {
		return err
	}
	size := int64(10 * gib * u.scale)
	if err := os.Truncate(filepath.Join(sources[0], "file0.txt"), size); err != nil {
		return err
	}
	began, sum, zeros := time.Now(), sha256.New(), make([]byte, 1<<20)
	for range size >> 20 {
		sum.Write(zeros)
	}
	floor := time.Since(began)
	for _, args := range [][]string{u.backupArgs(sources...), {"restore", u.vault.URL, "--to", u.path("out")}} {
		usage, err := u.bench.Run(ctx, u.saved(args...))
		if err != nil {
			return err
		}
		ratio := usage.Elapsed.Seconds() / floor.Seconds()
		u.row(args[0]+" of holes, over their SHA-256", fmt.Sprintf("%.2f (%.1f s, %.1f s)", ratio, usage.Elapsed.Seconds(), floor.Seconds()), "at most 1.5", ratio <= 1.5)
	}
	return nil
}
