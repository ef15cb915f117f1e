package main

import (
	"context"
	"strings"

	"github.com/quire-backup/quire/internal/app/terminal"
)

// interactive reports whether a person is there to answer.
func (a *app) interactive() bool { return terminal.Is(a.stdin) || a.errTerminal }

// ask returns a typed line, or terminal.ErrAbsent at once if nobody is there.
func (a *app) ask(ctx context.Context, prompt string, hidden bool) (string, error) {
	if !a.interactive() {
		return "", terminal.ErrAbsent
	}
	return terminal.Ask(ctx, terminal.Escape(prompt), hidden)
}

// confirm asks a question whose answer is no unless the person says yes.
func (a *app) confirm(ctx context.Context, question string) (bool, error) {
	answer, err := a.ask(ctx, question+" [y/N] ", false)
	answer = strings.ToLower(strings.TrimSpace(answer))
	return answer == "y" || answer == "yes", err
}
