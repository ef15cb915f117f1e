//go:build unix

package main

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/work"
)

// history is something to import from. Its functions return a command line.
type history struct {
	program, source string
	create          []string
	snapshot        func(dir string, at time.Time) []string
}

func (u *user) importRestic(ctx context.Context) error {
	return u.importFrom(ctx, history{"restic", "restic:", []string{"init"}, func(dir string, at time.Time) []string {
		return []string{"backup", "--quiet", dir, "--time", at.Format(time.DateTime)}
	}})
}

func (u *user) importBorg(ctx context.Context) error {
	return u.importFrom(ctx, history{"borg", "borg:", []string{"init", "--encryption", "repokey"}, func(dir string, at time.Time) []string {
		return []string{"create", "--timestamp", at.Format("2006-01-02T15:04:05"), "::" + at.Format(time.DateOnly), dir}
	}})
}

func (u *user) importVault(ctx context.Context) error {
	old := u.path("repository")
	return u.importFrom(ctx, history{u.program, old, []string{"init", old, "--layout", "packs"}, func(dir string, at time.Time) []string {
		return []string{"backup", dir, old, "--time", at.Format(time.DateTime)}
	}})
}

// importFrom makes 100 snapshots of the Go distribution with five files changed in each, and imports the first alone and then all.
func (u *user) importFrom(ctx context.Context, h history) error {
	const snapshots, edits = 100, 5
	program, err := exec.LookPath(h.program)
	if err != nil {
		return err
	}
	dir, err := u.ownCopy(ctx, work.Source, "go")
	if err != nil {
		return err
	}
	run := func(program string, args ...string) (harness.Usage, error) {
		return u.bench.Run(ctx, u.commandOf(program, args...))
	}
	var files []string
	err = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() {
			files = append(files, path)
		}
		return err
	})
	if err == nil {
		_, err = run(program, h.create...)
	}
	first := time.Date(2020, 1, 1, 12, 0, 0, 0, time.UTC)
	for n := 0; err == nil && n < snapshots; n++ {
		_, err = run(program, h.snapshot(dir, first.AddDate(0, 0, n))...)
		for i := 0; err == nil && i < edits && n+1 < snapshots; i++ {
			err = appendLine(files[(n*edits+i)*7919%len(files)], fmt.Sprint("// ", n))
		}
	}
	if err != nil {
		return err
	}
	var took [2]harness.Usage
	for i, flags := range [][]string{{"--until", first.Format(time.DateOnly)}, nil} {
		if err := u.startOver(ctx); err != nil {
			return err
		}
		if took[i], err = run(u.program, append([]string{"import", h.source, u.vault.URL}, flags...)...); err != nil {
			return err
		}
	}
	ratio := took[1].Elapsed.Seconds() / took[0].Elapsed.Seconds()
	u.row("time of 100 snapshots, over that of the first", fmt.Sprintf("%.1f (%.1f s, %.1f s)", ratio, took[1].Elapsed.Seconds(), took[0].Elapsed.Seconds()), "at most 5", ratio <= 5)
	u.under("memory of Quire or of the other program, whichever is more", took[1].Peak, 200*harness.MiB)
	return u.restoreAndCompare(ctx, dir)
}

func appendLine(path, line string) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(data, line+"\n"...), 0o600)
}
