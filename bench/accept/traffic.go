//go:build unix

package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/store"
	"github.com/quire-backup/quire/bench/internal/work"
)

var oneGiB = work.Random("1gib", harness.GiB)

func filesIn(dir string) (names []string, err error) {
	err = fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			names = append(names, name)
		}
		return err
	})
	if err == nil && len(names) == 0 {
		err = fmt.Errorf("%s has no files", dir)
	}
	return names, err
}

func (u *user) requests(ctx context.Context) error {
	source, err := u.backedUp(ctx, work.Source)
	if err != nil {
		return err
	}
	before := u.vault.Traffic()
	if err := u.backup(ctx, source); err != nil {
		return err
	}
	u.requestsAtMost("unchanged backup", u.vault.Since(before), 8)
	names, err := filesIn(source)
	if err != nil {
		return err
	}
	traffic, err := u.cat(ctx, source, names[len(names)/2])
	if err == nil {
		u.requestsAtMost("cat with no cache", traffic, 10)
	}
	return err
}

func (u *user) mount(ctx context.Context) error {
	source, err := u.backedUp(ctx, oneGiB)
	if err != nil {
		return err
	}
	want, err := readMiddle(filepath.Join(source, work.RandomPath(0)))
	if err := errors.Join(err, u.deleteCache(), os.Mkdir(u.path("mount"), 0o700)); err != nil {
		return err
	}
	before := u.vault.Traffic()
	// It is interrupted, not killed, so that it never leaves its mount behind.
	p, err := u.bench.Start(context.WithoutCancel(ctx), u.command(nil, "mount", u.vault.URL, u.path("mount")))
	if err != nil {
		return err
	}
	var got []byte
	err = until(p, "anything was mounted", func() bool {
		entries, _ := os.ReadDir(u.path("mount"))
		return len(entries) > 0 || ctx.Err() != nil
	})
	if err == nil {
		got, err = readMiddle(u.path("mount", "latest", oneGiB.Name, work.RandomPath(0)))
		time.Sleep(time.Second) // Whatever it reads ahead counts too.
	}
	p.Signal(syscall.SIGINT)
	const interrupted = 130
	if _, ended := p.Wait(); err == nil && harness.ExitCode(ended) != interrupted {
		err = ended
	}
	if err != nil {
		return err
	}
	if !bytes.Equal(got, want) {
		return errors.New("the mounted file has the wrong contents")
	}
	u.under("fetched to mount with no cache and read 1 MiB", u.vault.Since(before).Down, 9*harness.MiB)
	return nil
}

// readMiddle reads a mebibyte that lines up with nothing.
func readMiddle(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	return io.ReadAll(io.NewSectionReader(f, info.Size()/2-12345, harness.MiB))
}

// Ten seconds' worth at any scale, since a rate means little over less.
const (
	rateLimit = 4 * harness.MiB
	rateBytes = 10 * rateLimit
)

func (u *user) limits(ctx context.Context) error {
	source, err := work.Random("40mib", slices.Repeat([]int64{rateLimit}, rateBytes/rateLimit)...).Make(ctx, u.bench.Dir, 1)
	if err != nil {
		return err
	}
	if _, err := u.quire(ctx, "init", "--layout", u.layout, u.vault.URL); err != nil {
		return err
	}
	if err := u.holdsRate(ctx, "--limit-upload", u.backupArgs(source), func(t store.Traffic) int64 { return t.Up }); err != nil {
		return err
	}
	restore := []string{"restore", u.vault.URL, "--to", u.path("out")}
	if err := u.holdsRate(ctx, "--limit-download", restore, func(t store.Traffic) int64 { return t.Down }); err != nil {
		return err
	}
	return u.compare(source)
}

// holdsRate starts the clock when contents first pass the proxy, which leaves out unlocking the
// vault. It stops when the command ends, since the proxy runs ahead by what the sockets hold.
func (u *user) holdsRate(ctx context.Context, option string, args []string, moved func(store.Traffic) int64) error {
	const preamble = 64 * harness.KiB
	before := u.vault.Traffic()
	p, err := u.bench.Start(ctx, u.command(nil, append(args, option, fmt.Sprint(rateLimit/harness.MiB, "MiB/s"))...))
	if err != nil {
		return err
	}
	if err := until(p, "it had moved any contents", func() bool { return moved(u.vault.Since(before)) >= preamble }); err != nil {
		return err
	}
	began := time.Now()
	if _, err := p.Wait(); err != nil {
		return err
	}
	rate := float64(moved(u.vault.Since(before))-preamble) / time.Since(began).Seconds()
	u.row(option, fmt.Sprintf("%.2f MiB/s", rate/harness.MiB), "within 10% of "+harness.Bytes(rateLimit)+"/s", math.Abs(rate/rateLimit-1) <= 0.1)
	return nil
}

// copy compares a copy of many objects with the backup that made them.
func (u *user) copy(ctx context.Context) error {
	source, err := u.make(ctx, work.Many)
	if err != nil {
		return err
	}
	var took [2]float64
	for i, args := range [][]string{u.backupArgs(source), {"copy", u.vault.URL, u.path("copy")}} {
		usage, err := u.bench.Run(ctx, u.command(nil, args...))
		if took[i] = usage.Elapsed.Seconds(); err != nil {
			return err
		}
	}
	u.row("time of a copy, over that of the backup", fmt.Sprintf("%.2f (%.1f s and %.1f s)", took[1]/took[0], took[1], took[0]), "at most 1.25", took[1] <= 1.25*took[0])
	_, err = u.quire(ctx, "verify", u.path("copy"))
	return err
}

func (u *user) far(ctx context.Context) error {
	source, err := u.make(ctx, work.Random("2gib", 2*harness.GiB))
	if err != nil {
		return err
	}
	if _, err := u.quire(ctx, "init", u.vault.URL, "--layout", u.layout); err != nil {
		return err
	}
	for _, args := range [][]string{u.backupArgs(source), {"restore", u.vault.URL, "--to", u.path("out")}} {
		size, before := 2*harness.GiB*u.scale, u.vault.Traffic()
		p, err := u.bench.Start(ctx, u.command(nil, args...))
		if err != nil {
			return err
		}
		var passed []time.Time
		for _, share := range []float64{0.25, 0.75} {
			err = cmp.Or(err, until(p, "it had moved the file", func() bool {
				moved := u.vault.Since(before)
				return float64(moved.Up+moved.Down) >= share*size
			}))
			passed = append(passed, time.Now())
		}
		usage, failure := p.Wait()
		if err = cmp.Or(failure, err); err != nil {
			return err
		}
		speed := size / 2 / passed[1].Sub(passed[0]).Seconds()
		u.row("speed of the "+args[0]+"'s middle half", fmt.Sprintf("%.0f MB/s (%.0f over all of it)", speed/1e6, size/1e6/usage.Elapsed.Seconds()),
			"at least 90 MB/s", speed >= 0.9*store.LinkSpeed)
		u.under("its peak memory", usage.Peak, 200*harness.MiB)
	}
	return u.compare(source)
}
