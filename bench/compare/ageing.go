//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/store"
	"github.com/quire-backup/quire/bench/internal/work"
	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/testtree"
)

// Ageing is a work of its own kind. Each program makes its whole history with its own command, one
// process for each backup, from the same changes. That is a second or so for each, so it is done
// once. The store is a bucket in memory, which counts requests, or a directory for a program that
// cannot use one. A program that keeps no history ends with a copy of the newest files.
const ageing = "ageing"

// The steps of ageing.
const (
	laterBackup     = "later-backup"
	agedRestore     = "aged-restore"
	thinning        = "thin"
	thinnedRestore  = "thinned-restore"
	ageingTargetTag = "history"
)

func (o *options) age(ctx context.Context, b *harness.Bench, found []installed) error {
	if o.revisions < 2 {
		return errors.New("ageing needs at least 2 revisions")
	}
	var failures []error
	for _, p := range found {
		if p.name == floor || ctx.Err() != nil {
			continue
		}
		h := &history{trial: trial{options: o, bench: b, program: p}}
		if err := b.WithRoom(ctx, 4*work.AgeingFiles, harness.GiB, func(dir string) error { return h.run(ctx, dir) }); err != nil {
			failures = append(failures, fmt.Errorf("%s, %s: %w", p.name, ageing, err))
		}
	}
	return errors.Join(append(failures, ctx.Err())...)
}

// history is one program's trial of ageing.
type history struct {
	trial
	at   place
	home string
	plan plan
}

func (h *history) run(ctx context.Context, dir string) error {
	open := store.Directory
	if h.program.s3 {
		open = store.Memory
	}
	s, err := open(dir)
	if err != nil {
		return err
	}
	defer s.Close()
	h.at, h.home = place{source: filepath.Join(dir, ageing), out: filepath.Join(dir, "out"), store: s}, filepath.Join(dir, "home")
	h.plan = h.program.plan(h.at)
	if err := os.Mkdir(h.home, 0o700); err != nil {
		return err
	}
	if _, err := h.step(ctx, "", h.home, h.plan.setup...); err != nil {
		return err
	}
	restore, err := h.backUp(ctx)
	if err == nil {
		err = h.restore(ctx, agedRestore, restore)
	}
	if err != nil || h.plan.thin == nil {
		return err
	}
	r, err := h.step(ctx, thinning, h.home, h.plan.thin...)
	if err == nil {
		err = h.report(r)
	}
	if err != nil {
		return err
	}
	return h.restore(ctx, thinnedRestore, restore)
}

// backUp makes the history, and returns the arguments that restore the end of it.
func (h *history) backUp(ctx context.Context) (restore []string, _ error) {
	var all []result
	backup, restore := h.plan.steps[backingUp], h.plan.steps[restoring]
	for n := range h.revisions {
		if h.plan.nth != nil {
			backup, restore = h.plan.nth(n)
		}
		if err := work.Age(ctx, h.at.source, n); err != nil {
			return nil, err
		}
		r, err := h.step(ctx, laterBackup, filepath.Dir(h.at.source), backup)
		if all = append(all, r); err != nil {
			return nil, err
		}
	}
	grown := all[len(all)-1].Stored - all[0].Stored
	r := median(all[1:])
	r.Stored = grown / int64(len(all)-1)
	return restore, h.report(r)
}

// restore runs with no cache.
func (h *history) restore(ctx context.Context, name string, args []string) error {
	want, err := work.Read(h.at.source)
	if err != nil {
		return err
	}
	for range h.runs {
		if err := errors.Join(os.RemoveAll(filepath.Join(h.home, ".cache")), testtree.Remove(h.at.out), os.Mkdir(h.at.out, 0o700)); err != nil {
			return err
		}
		r, err := h.step(ctx, name, h.at.out, args)
		if err == nil {
			err = want.Check(h.at.restored(), h.program.isQuire())
		}
		if r.Failed = err != nil; ctx.Err() == nil {
			err = errors.Join(err, h.report(r))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// step runs some commands, and adds up what they cost.
func (h *history) step(ctx context.Context, name, dir string, commands ...[]string) (r result, err error) {
	r = result{
		key: key{ageing, ageingTargetTag, h.program.name, name}, Revisions: h.revisions, Version: h.program.release, Settings: h.plan.settings,
		Machine: harness.Machine(), Scale: h.scale, Warm: h.warm, Time: time.Now().UTC().Truncate(time.Second),
	}
	before := h.at.store.Traffic()
	for _, args := range commands {
		env := binary.Env(h.home, slices.Concat(h.at.store.Env, h.plan.env)...)
		usage, err := h.bench.Run(ctx, harness.Command{Args: append([]string{h.program.path}, args...), Env: env, Dir: dir})
		if err != nil {
			return r, err
		}
		r.Seconds, r.CPUSeconds, r.Peak = r.Seconds+usage.Elapsed.Seconds(), r.CPUSeconds+usage.CPU.Seconds(), max(r.Peak, usage.Peak)
	}
	r.Requests = h.at.store.Since(before).Requests
	r.Stored, err = h.at.store.Size()
	return r, err
}

func (h *history) report(r result) error {
	fmt.Fprintln(os.Stderr, r)
	return r.appendTo(h.results)
}

func (all results) writeAgeing(w io.Writer) {
	at := func(program, step string) key { return key{ageing, ageingTargetTag, program, step} }
	var revisions int
	for _, p := range programs {
		revisions = max(revisions, all.byKey[at(p.name, laterBackup)].Revisions)
	}
	if revisions == 0 {
		return
	}
	writeRow(w, fmt.Sprintf("**%s** (%s backups)", ageing, humanize.Comma(int64(revisions))))
	all.writeTimes(w, "each backup", at("", laterBackup))
	writeMeasure(w, "stored by each", "", func(program string) string { return sizeCell(all.byKey[at(program, laterBackup)].Stored) })
	restore := func(title, step string) {
		all.writeTimes(w, title, at("", step))
		writeMeasure(w, "its requests", "", func(program string) string {
			if n := all.byKey[at(program, step)].Requests; n > 0 {
				return humanize.Comma(n)
			}
			return absent
		})
	}
	restore("restore, no cache", agedRestore)
	all.writeTimes(w, "keep ten, and prune", at("", thinning))
	writeMeasure(w, "stored then", "", func(program string) string { return sizeCell(all.byKey[at(program, thinning)].Stored) })
	restore("restore then", thinnedRestore)
}
