//go:build unix

package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/work"
	"github.com/quire-backup/quire/internal/dev/binary"
)

// installed is a program that was found.
type installed struct {
	program
	path, release string
}

func (o *options) measure(ctx context.Context, b *harness.Bench) error {
	chosenWork, workErr := harness.Choose(append(slices.Clip(works), work.Work{Name: ageing}), func(w work.Work) string { return w.Name }, harness.List(o.works))
	chosenTargets, targetErr := harness.Choose(targets, func(t target) string { return t.name }, harness.List(o.targets))
	if err := errors.Join(workErr, targetErr); err != nil {
		return err
	}
	found, err := o.findPrograms(ctx, b)
	if err != nil {
		return err
	}
	var failures []error
	for _, w := range chosenWork {
		if w.Name == ageing {
			failures = append(failures, o.age(ctx, b, found))
			continue
		}
		source, err := w.Make(ctx, b.Dir, o.scale)
		if err != nil {
			return err
		}
		for _, to := range chosenTargets {
			var trials []*trial
			for _, p := range found {
				if p.s3 || to.name == directory.name {
					t := &trial{options: o, bench: b, program: p, work: w.Name, source: source, target: to, steps: len(steps)}
					if o.noRestore {
						t.steps = restoring
					}
					trials = append(trials, t)
				}
			}
			failures = append(failures, interleave(ctx, trials, o.runs))
			if ctx.Err() != nil {
				return ctx.Err()
			}
		}
	}
	return errors.Join(failures...)
}

func interleave(ctx context.Context, trials []*trial, runs int) error {
	var failures []error
	for run := range runs {
		for i := range trials {
			if t := trials[(i+run)%len(trials)]; t.steps > 0 && !t.long && ctx.Err() == nil {
				if err := t.run(ctx); err != nil {
					t.steps = 0
					failures = append(failures, fmt.Errorf("%s, %s to %s: %w", t.program.name, t.work, t.target.name, err))
				}
			}
		}
	}
	return errors.Join(failures...)
}

var versionNumber = regexp.MustCompile(`\d+\.\d+\S*|devel`)

func (o *options) findPrograms(ctx context.Context, b *harness.Bench) (found []installed, err error) {
	chosen, err := harness.Choose(programs, func(p program) string { return p.name }, harness.List(o.programs))
	if err != nil {
		return nil, err
	}
	for _, p := range chosen {
		in := installed{program: p}
		if p.isQuire() {
			in.path, err = b.Quire(ctx)
		} else if in.path, err = exec.LookPath(p.command); err != nil && o.programs == "" {
			fmt.Fprintf(os.Stderr, "%s is not on PATH, and is left out.\n", p.command)
			continue
		}
		if err != nil {
			return nil, err
		}
		var said strings.Builder
		command := harness.Command{Args: []string{in.path, p.version}, Env: binary.Env(b.Scratch, "KOPIA_CHECK_FOR_UPDATES=false"), Stdout: &said}
		if _, err := b.Run(ctx, command); err != nil && p.name != floor { // Not every cp has a version.
			return nil, err
		}
		in.release = versionNumber.FindString(said.String())
		if p.isQuire() {
			// While it is being tuned, two builds may have one version.
			code, err := os.ReadFile(in.path)
			if err != nil {
				return nil, err
			}
			in.release += fmt.Sprintf(", build %.4x", sha256.Sum256(code))
		}
		found = append(found, in)
	}
	return found, nil
}

// trial is one program on one work and target. It can be run again and again.
type trial struct {
	*options
	bench        *harness.Bench
	program      installed
	work, source string
	target       target
	// steps is how many are still worth trying.
	steps int
	// long is set once a step has taken over a minute.
	long bool
}

func (t *trial) run(ctx context.Context) error {
	want, err := work.Read(t.source)
	if err != nil {
		return err
	}
	return t.bench.WithRoom(ctx, 2*want.Files, 3*want.Bytes, func(dir string) error {
		s, err := t.target.open(dir)
		if err != nil {
			return err
		}
		defer s.Close()
		at := place{source: t.source, out: filepath.Join(dir, "out"), store: s, connections: t.connections}
		if t.target.name == far.name {
			at.connections = 0
		}
		home, plan := filepath.Join(dir, "home"), t.program.plan(at)
		if err := errors.Join(os.Mkdir(home, 0o700), os.Mkdir(at.out, 0o700)); err != nil {
			return err
		}
		command := func(dir string, args []string) harness.Command {
			return harness.Command{Args: append([]string{t.program.path}, args...), Env: binary.Env(home, slices.Concat(s.Env, plan.env)...), Dir: dir}
		}
		for _, args := range plan.setup {
			if _, err := t.bench.Run(ctx, command(home, args)); err != nil {
				return err
			}
		}
		for step := 0; step < t.steps; step++ {
			r := result{
				Machine: harness.Machine(), Scale: t.scale, Warm: t.warm, Time: time.Now().UTC().Truncate(time.Second), Files: want.Files, Bytes: want.Bytes,
				key: key{t.work, t.target.name, t.program.name, steps[step].name}, Version: t.program.release, Settings: plan.settings,
			}
			c := command(filepath.Dir(t.source), plan.steps[step])
			if step == restoring {
				c.Dir = at.out
			}
			if step == restoring && !t.warm && !at.onS3() {
				if err := work.Evict(s.Dir); err != nil {
					return err
				}
			}
			err := t.timeStep(ctx, c, at, &r)
			t.long = t.long || r.Seconds > 60
			switch {
			case r.Over:
				t.steps = step
			case err == nil && step == backingUp:
				r.Stored, err = s.Size()
			case err == nil && step == restoring:
				err = want.Check(at.restored(), t.program.isQuire())
			}
			if ctx.Err() != nil {
				return ctx.Err()
			}
			r.Failed = err != nil
			fmt.Fprintln(os.Stderr, r)
			if err := errors.Join(err, r.appendTo(t.results)); err != nil {
				return err
			}
		}
		return nil
	})
}

func (t *trial) timeStep(ctx context.Context, c harness.Command, at place, r *result) error {
	c.Limit = t.limit
	syscall.Sync() // or this step pays for the last one's writes
	before, began := at.store.Traffic(), time.Now()
	usage, err := t.bench.Run(ctx, c)
	if errors.Is(err, harness.ErrOverLimit) {
		r.Seconds, r.Over = t.limit.Seconds(), true
		return nil
	}
	syscall.Sync()
	r.Seconds, r.CPUSeconds, r.Peak = time.Since(began).Seconds(), usage.CPU.Seconds(), usage.Peak
	r.Requests = at.store.Since(before).Requests
	return err
}
