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
func (r *run) runBeforeHooks(ctx context.Context, all *outcome.Tally) {
	for _, line := range r.job.Before {
		if all.Add(ctx, r.runHook(ctx, "before", line)); all.Err != nil {
			return
		}
	}
}

// runAfterHooks runs those of "after", and then those of "on-failure" if anything has failed.
func (r *run) runAfterHooks(ctx context.Context, all *outcome.Tally) {
	// What "before" did must be undone, even after Ctrl-C.
	lasting := context.WithoutCancel(ctx)
	each := func(kind string, lines []string) {
		for _, line := range lines {
			code, message := r.verdict(ctx, all.Err)
			all.Add(lasting, r.runHook(lasting, kind, line, "QUIRE_EXIT_CODE="+strconv.Itoa(code), "QUIRE_ERROR="+message))
		}
	}
	if each("after", r.job.After); all.Err != nil {
		each("on-failure", r.job.OnFailure)
	}
}

func (r *run) runHook(ctx context.Context, kind, line string, env ...string) error {
	command := shell.Command(ctx, line)
	command.Dir, command.Stdout, command.Stderr = filepath.Dir(r.File.Path), r.session.Stderr, r.session.Stderr
	command.Env = append(append(os.Environ(), "QUIRE_JOB="+r.name), env...)
	r.session.EndProgress()
	if err := command.Run(); err != nil {
		return fmt.Errorf("job %s: a command in %q failed: %w", r.name, kind, err)
	}
	return nil
}
