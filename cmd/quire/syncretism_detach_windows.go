package main

import (
	"context"

	"github.com/quire-backup/quire/internal/base/hint"
)

func (a *app) serveSyncretismDetached(context.Context, syncretismService, string) error {
	return hint.With(usagef("-d is not available on Windows"), "leave it out, and start the command from Task Scheduler")
}
