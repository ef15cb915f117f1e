package main

import (
	"context"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/sync"
)

// restoreTar keeps standard output for the stream, and says all else on standard error.
func (a *app) restoreTar(ctx context.Context, location string, opt sync.RestoreOptions, verbose bool) error {
	switch {
	case opt.To != "" || opt.InPlace || opt.Overwrite || opt.Delete:
		return usagef("--tar writes to standard output, so it cannot go with --to, --in-place, --overwrite or --delete")
	case opt.DryRun:
		opt.Done = a.printRestored
	case a.json:
		return usagef("--tar and --json both need standard output")
	case a.outTerminal:
		return hint.With(usagef("a tar stream is not for a terminal"), "add: > FILE.tar, or: | tar -x -C DIR")
	case verbose:
		opt.Done = func(name string, _ bool) { a.sayf("%s", name) }
	}
	return a.WithVault(ctx, location, sync.Open, func(v *vault) error {
		r, err := v.Archive(ctx, a.stdout, opt)
		if a.endProgress(); err == nil {
			a.notef("%s %s (%s)", tense(opt.DryRun, "would write", "wrote"), counted(r.FilesRestored, "file"), byteSize(r.BytesRestored))
		}
		return err
	})
}
