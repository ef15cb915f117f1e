//go:build unix

package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/sync"
)

// linear is the most that ten times the job may cost. It is over ten because sorting and caches cost a little more on the larger job.
const linear = 15

func (u *user) manyRevisions(ctx context.Context) error {
	return u.tenfold(ctx, "revisions", max(int(200*u.scale), 2), func(int) string { return "folder0" })
}

func (u *user) manyHistories(ctx context.Context) error {
	return u.tenfold(ctx, "folders of two revisions", max(int(100*u.scale), 1)*2, func(n int) string { return fmt.Sprint("folder", n/2) })
}

// tenfold times the commands that go through a whole vault, with some backups in it and with ten times as many.
func (u *user) tenfold(ctx context.Context, what string, backups int, folder func(n int) string) error {
	var commands [2][][]string
	for i, count := range []int{backups, 10 * backups} {
		dir := u.path(fmt.Sprint(count))
		vault := filepath.Join(dir, "vault")
		source, err := u.fill(ctx, dir, vault, count, folder)
		if err == nil {
			_, err = u.quire(ctx, "key", "save", vault)
		}
		if err != nil {
			return err
		}
		commands[i] = [][]string{
			{"backup", source, vault}, {"ls", vault}, {"log", vault}, {"find", vault, "file"}, {"du", vault},
			{"verify", vault}, {"verify", "--at", "latest", vault}, {"restore", "-n", vault, "--to", filepath.Join(dir, "out")},
			{"forget", "-n", "--keep-last", "1", "--prune", vault}, {"prune", "-n", vault},
			// The rest change the vault or its copy, so each has one run.
			nil, {"copy", vault, filepath.Join(dir, "copy")}, {"repair", vault}, {"forget", "--keep-last", "1", "--prune", vault},
		}
	}
	rounds := 3
	for n, args := range commands[0] {
		if args == nil {
			rounds = 1
			continue
		}
		took, err := u.middleOf(ctx, rounds, u.saved(args...), u.saved(commands[1][n]...))
		if err != nil {
			return err
		}
		words := slices.DeleteFunc(slices.Clone(args), filepath.IsAbs)
		u.ratio(fmt.Sprintf("%s, with ten times the %s", strings.Join(words, " "), what), linear, took)
	}
	return nil
}

// fill makes a vault of so many backups through the library, each with one file changed. It returns the last source.
func (u *user) fill(ctx context.Context, dir, vault string, backups int, folder func(n int) string) (source string, err error) {
	b, err := local.Open(vault)
	if err != nil {
		return "", err
	}
	defer b.Close()
	v, err := sync.Create(ctx, b, sync.Options{Passphrase: u.passphrase, Layout: u.layout, CacheDir: filepath.Join(dir, "cache")})
	for n := 0; n < backups && err == nil; n++ {
		source = filepath.Join(dir, folder(n))
		if err = cmp.Or(os.MkdirAll(source, 0o700), os.WriteFile(filepath.Join(source, "file"), fmt.Append(nil, n), 0o600)); err == nil {
			_, err = v.Backup(ctx, source, sync.BackupOptions{PinFor: -1})
		}
	}
	return source, err
}
