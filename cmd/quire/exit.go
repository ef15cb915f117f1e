package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/quire-backup/quire/internal/app/outcome"
)

type exitMeaning struct {
	code    int
	meaning string
}

func exitMeanings() []exitMeaning {
	return []exitMeaning{
		{outcome.OK, "all that was asked was done"},
		{outcome.Failed, "failed"},
		{outcome.Usage, "wrong usage"},
		{outcome.Skipped, "finished, but some files were skipped; each is named"},
		{outcome.Damaged, "the vault is damaged; the affected files are named, and the rest were handled"},
		{outcome.NoVault, "no vault there"},
		{outcome.WrongPassphrase, "wrong passphrase"},
		{outcome.Interrupted, "interrupted; the next run carries on"},
		{outcome.ClosedPipe, "the reader of standard output went away"},
	}
}

// exit reports how a command ended, and returns the exit code.
func (a *app) exit(ctx context.Context, err error) int {
	a.endProgress()
	if outErr := a.flush(); outErr != nil && (err == nil || errors.Is(err, context.Canceled)) {
		err = fmt.Errorf("could not write the result: %w", outErr)
	}
	_, silent := errors.AsType[outcome.Silent](err)
	_, said := errors.AsType[outcome.Reported](err)
	switch {
	case err == nil:
		return outcome.OK
	case ctx.Err() != nil:
		a.report(errors.New("interrupted"))
		return outcome.Interrupted
	case outcome.IsClosedPipe(err):
		return outcome.ClosedPipe
	case !silent && !said:
		a.report(err)
	}
	return outcome.Code(err)
}

func usagef(format string, args ...any) error { return outcome.Usagef(format, args...) }
