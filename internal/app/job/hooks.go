package job

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/base/shell"
)

// runBeforeHooks stops at the first that fails.
func (r *Runner) runBeforeHooks(ctx context.Context, name string, all *outcome.Tally) {
	for _, line := range r.File.Jobs[name].Before {
		if all.Add(ctx, r.runHook(ctx, name, "before", line)); all.Err != nil {
			return
		}
	}
}

// runAfterHooks runs those of "after", and then those of "on-failure" if anything has failed.
func (r *Runner) runAfterHooks(ctx context.Context, name string, all *outcome.Tally) {
	// What "before" did must be undone, even after Ctrl-C.
	lasting := context.WithoutCancel(ctx)
	run := func(kind string, lines []string) {
		for _, line := range lines {
			code, message := outcome.Verdict(ctx, all.Err)
			all.Add(lasting, r.runHook(lasting, name, kind, line, "QUIRE_EXIT_CODE="+strconv.Itoa(code), "QUIRE_ERROR="+message))
		}
	}
	if run("after", r.File.Jobs[name].After); all.Err != nil {
		run("on-failure", r.File.Jobs[name].OnFailure)
	}
}

func (r *Runner) runHook(ctx context.Context, name, kind, line string, env ...string) error {
	command := shell.Command(ctx, line)
	command.Dir, command.Stdout, command.Stderr = filepath.Dir(r.File.Path), r.session.Stderr, r.session.Stderr
	command.Env = append(append(os.Environ(), "QUIRE_JOB="+name), env...)
	r.session.EndProgress()
	if err := command.Run(); err != nil {
		return fmt.Errorf("job %s: a command in %q failed: %w", name, kind, err)
	}
	return nil
}
