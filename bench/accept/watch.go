//go:build unix

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/quire-backup/quire/bench/internal/work"
)

// lineCounter counts what watch prints, which is a line for each backup.
type lineCounter struct{ atomic.Int64 }

func (c *lineCounter) Write(p []byte) (int, error) {
	c.Add(int64(bytes.Count(p, []byte("\n"))))
	return len(p), nil
}

// watch edits the tree that other runs use, and undoes the edit.
func (u *user) watch(ctx context.Context) (err error) {
	const settle, idle = time.Second, 20 * time.Second
	source, err := u.make(ctx, work.Million)
	if err != nil {
		return err
	}
	name := work.TinyPath(int(700_000 * u.scale))
	path := filepath.Join(source, name)
	original, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, work.WriteFile(path, bytes.NewReader(original))) }()
	var backups lineCounter
	p, err := u.bench.Start(ctx, u.command(&backups, "watch", source, u.vault.URL, "--layout", u.layout, "--settle", settle.String()))
	if err != nil {
		return err
	}
	defer func() { p.Signal(syscall.SIGKILL); <-p.Done }()
	var times []time.Duration
	for n := range int64(4) { // The first is the whole source.
		settled := time.Now().Add(settle)
		if err := until(p, "a backup", func() bool { return backups.Load() > n }); err != nil {
			return err
		}
		if times = append(times, time.Since(settled)); n < 3 {
			time.Sleep(settle) // It tidies up after it has reported.
			if err := work.WriteFile(path, work.Noise(fmt.Sprint("change ", n), 300)); err != nil {
				return err
			}
		}
	}
	slices.Sort(times[1:])
	u.row("from settling to the commit of one file, median of three", fmt.Sprintf("%.2f s", times[2].Seconds()), "at most 2 s", times[2] <= 2*time.Second)
	time.Sleep(2 * settle)
	before, beforeErr := p.CPUSoFar()
	time.Sleep(idle)
	after, afterErr := p.CPUSoFar()
	if err := errors.Join(beforeErr, afterErr); err != nil {
		return err
	}
	u.row(fmt.Sprint("processor time in ", idle, " of idling"), fmt.Sprint(after-before), "at most one tick of 10ms", after-before <= 10*time.Millisecond)
	want, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	got, err := u.quire(ctx, "cat", u.vault.URL, filepath.Join(filepath.Base(source), name))
	if err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("the last change to %s was not stored", name)
	}
	return err
}
