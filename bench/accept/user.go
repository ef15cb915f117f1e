//go:build unix

package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/store"
	"github.com/quire-backup/quire/bench/internal/work"
	"github.com/quire-backup/quire/internal/dev/binary"
)

// user has a home of their own and one new vault, for one check in one layout.
type user struct {
	bench                  *harness.Bench
	figures                *harness.Figures
	program, check, layout string
	scale                  float64
	dir, passphrase        string
	vault                  *store.Store
	// peak is the most memory that any command has taken.
	peak int64
}

func (u *user) try(ctx context.Context, c check) error {
	return u.bench.WithRoom(ctx, int64(c.files*u.scale), int64(c.bytes*u.scale), func(dir string) (err error) {
		if u.vault, err = c.open(dir); err != nil {
			return err
		}
		defer u.vault.Close()
		u.dir = dir
		if err := os.Mkdir(u.path("home"), 0o700); err != nil {
			return err
		}
		return c.run(u, ctx)
	})
}

func (u *user) path(names ...string) string { return filepath.Join(u.dir, filepath.Join(names...)) }

func (u *user) make(ctx context.Context, w work.Work) (string, error) {
	return w.Make(ctx, u.bench.Dir, u.scale)
}

// ownCopy returns a copy of w that may be edited.
func (u *user) ownCopy(ctx context.Context, w work.Work, name string) (string, error) {
	source, err := u.make(ctx, w)
	if err != nil {
		return "", err
	}
	for _, args := range [][]string{{"cp", "-Rp", source, u.path(name)}, {"chmod", "-R", "u+w", u.path(name)}} {
		if out, err := exec.CommandContext(ctx, args[0], args[1:]...).CombinedOutput(); err != nil {
			return "", fmt.Errorf("%s: %w\n%s", args[0], err, out)
		}
	}
	return u.path(name), nil
}

func (u *user) command(stdout io.Writer, args ...string) harness.Command {
	env := append(binary.Env(u.path("home"), u.vault.Env...), "QUIRE_PASSPHRASE="+u.passphrase)
	return harness.Command{Args: append([]string{u.program}, args...), Env: env, Stdout: stdout}
}

// commandOf is command for any program. That of restic or borg finds its repository in the user's directory.
func (u *user) commandOf(program string, args ...string) harness.Command {
	c := u.command(nil, args...)
	c.Args[0], c.Env = program, append(c.Env, "TZ=UTC", "RESTIC_REPOSITORY="+u.path("repository"), "RESTIC_PASSWORD=theirs", "BORG_REPO="+u.path("repository"), "BORG_PASSPHRASE=theirs")
	return c
}

func (u *user) run(ctx context.Context, c harness.Command) error {
	usage, err := u.bench.Run(ctx, c)
	u.peak = max(u.peak, usage.Peak)
	return err
}

func (u *user) quire(ctx context.Context, args ...string) ([]byte, error) {
	var out bytes.Buffer
	err := u.run(ctx, u.command(&out, args...))
	return out.Bytes(), err
}

func (u *user) backupArgs(sources ...string) []string {
	return append(append([]string{"backup", "--layout", u.layout}, sources...), u.vault.URL)
}

func (u *user) backup(ctx context.Context, sources ...string) error {
	return u.run(ctx, u.command(nil, u.backupArgs(sources...)...))
}

// backedUp makes w, backs it up, and returns its path.
func (u *user) backedUp(ctx context.Context, w work.Work) (string, error) {
	source, err := u.make(ctx, w)
	if err != nil {
		return "", err
	}
	return source, u.backup(ctx, source)
}

// growth backs source up, and returns how much that adds to the vault.
func (u *user) growth(ctx context.Context, source string) (int64, error) {
	before, err := work.Size(u.vault.Dir)
	if err != nil {
		return 0, err
	}
	if err := u.backup(ctx, source); err != nil {
		return 0, err
	}
	after, err := work.Size(u.vault.Dir)
	return after - before, err
}

func (u *user) deleteCache() error { return os.RemoveAll(u.path("home", ".cache")) }

// restoreAndCompare fails unless the sources come back with their contents, modes and times.
func (u *user) restoreAndCompare(ctx context.Context, sources ...string) error {
	if _, err := u.quire(ctx, "restore", u.vault.URL, "--to", u.path("out")); err != nil {
		return err
	}
	return u.compare(sources...)
}

func (u *user) compare(sources ...string) error {
	for _, source := range sources {
		want, err := work.Read(source)
		if err != nil {
			return err
		}
		if err := want.Check(u.path("out", filepath.Base(source)), true); err != nil {
			return err
		}
	}
	return nil
}

// uncached runs quire with no cache, and returns what it printed and what passed the proxy.
func (u *user) uncached(ctx context.Context, args ...string) ([]byte, store.Traffic, error) {
	if err := u.deleteCache(); err != nil {
		return nil, store.Traffic{}, err
	}
	before := u.vault.Traffic()
	out, err := u.quire(ctx, args...)
	return out, u.vault.Since(before), err
}

// cat is uncached for one file of a source, which must come out right.
func (u *user) cat(ctx context.Context, source, name string) (store.Traffic, error) {
	want, err := os.ReadFile(filepath.Join(source, name))
	if err != nil {
		return store.Traffic{}, err
	}
	got, traffic, err := u.uncached(ctx, "cat", u.vault.URL, filepath.Join(filepath.Base(source), name))
	if err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("cat gave the wrong contents for %s", name)
	}
	return traffic, err
}

// until waits for something to come true while p is still running.
func until(p *harness.Process, what string, happened func() bool) error {
	for !happened() {
		select {
		case <-p.Done:
			if _, err := p.Wait(); err != nil || happened() {
				return err
			}
			return fmt.Errorf("quire ended before %s", what)
		case <-time.After(5 * time.Millisecond):
		}
	}
	return nil
}

func (u *user) row(measure, result, target string, met bool) {
	u.figures.Row(strings.Join([]string{u.check, u.layout, measure}, ", "), result, target, met)
}

func (u *user) under(measure string, size, limit int64) {
	u.row(measure, harness.Bytes(size), "under "+harness.Bytes(limit), size < limit)
}

func (u *user) atMost(measure string, size, limit int64) {
	u.row(measure, harness.Bytes(size), "at most "+harness.Bytes(limit), size <= limit)
}

func (u *user) requestsAtMost(measure string, traffic store.Traffic, limit int64) {
	u.row(measure, fmt.Sprint(traffic.Requests, " requests"), fmt.Sprint("at most ", limit), traffic.Requests <= limit)
}
