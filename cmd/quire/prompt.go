package main

import (
	"context"

	"github.com/quire-backup/quire/internal/app/terminal"
)

// interactive reports whether a person is there to answer.
func (a *app) interactive() bool { return terminal.Is(a.stdin) || a.errTerminal }

func ask(ctx context.Context, prompt string, hidden bool) (string, error) {
	return terminal.Ask(ctx, terminal.Escape(prompt), hidden)
}
