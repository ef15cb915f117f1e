package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"syscall"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/sync"
)

// The exit codes. Scripts depend on them.
const (
	exitOK          = 0
	exitFailed      = 1
	exitUsage       = 2
	exitSkipped     = 3
	exitDamaged     = 4
	exitNoVault     = 10
	exitPassphrase  = 12
	exitInterrupted = 130
	exitClosedPipe  = 141
)

type exitMeaning struct {
	code    int
	meaning string
}

func exitMeanings() []exitMeaning {
	return []exitMeaning{
		{exitOK, "all that was asked was done"},
		{exitFailed, "failed"},
		{exitUsage, "wrong usage"},
		{exitSkipped, "finished, but some files were skipped; each is named"},
		{exitDamaged, "the vault is damaged; the affected files are named, and the rest were handled"},
		{exitNoVault, "no vault there"},
		{exitPassphrase, "wrong passphrase"},
		{exitInterrupted, "interrupted; the next run carries on"},
		{exitClosedPipe, "the reader of standard output went away"},
	}
}

var errUsage = errors.New("wrong usage")

// usagef returns an error that ends the program with exitUsage.
func usagef(format string, args ...any) error { return hint.Errorf(errUsage, format, args...) }

// silentExit ends the program with a code and no message, for a command that has had its say.
type silentExit int

func (code silentExit) Error() string { return fmt.Sprintf("exit code %d", int(code)) }

// reported is an error that has been printed already.
type reported struct{ error }

func (r reported) Unwrap() error { return r.error }

func exitCode(err error) int {
	if code, ok := errors.AsType[silentExit](err); ok {
		return int(code)
	}
	switch {
	case err == nil:
		return exitOK
	case errors.Is(err, errUsage), errors.Is(err, sync.ErrInvalid):
		return exitUsage
	case errors.Is(err, sync.ErrWrongPassphrase):
		return exitPassphrase
	case errors.Is(err, sync.ErrNoVault):
		return exitNoVault
	case errors.Is(err, sync.ErrDamaged):
		return exitDamaged
	case errors.Is(err, sync.ErrIncomplete):
		return exitSkipped
	}
	return exitFailed
}

// finished reports whether a job that returned err ran to its end, and so has a result.
func finished(err error) bool { return gravity(err) <= gravity(sync.ErrDamaged) }

func gravity(err error) int {
	order := []int{exitOK, exitSkipped, exitDamaged}
	if i := slices.Index(order, exitCode(err)); i >= 0 {
		return i
	}
	return len(order)
}

// outcome lets a command go on after a step has failed.
type outcome struct {
	app *app
	// err is the gravest failure so far, and the first of those.
	err error
}

// add prints err, unless it is nil, has been printed, or comes of an interruption.
func (o *outcome) add(ctx context.Context, err error) {
	if err == nil {
		return
	}
	if _, done := errors.AsType[reported](err); !done && ctx.Err() == nil {
		o.app.report(err)
		err = reported{err}
	}
	if gravity(err) > gravity(o.err) {
		o.err = err
	}
}

// exit reports how a command ended, and returns the exit code.
func (a *app) exit(ctx context.Context, err error) int {
	a.endProgress()
	if outErr := a.flush(); outErr != nil && (err == nil || errors.Is(err, context.Canceled)) {
		err = fmt.Errorf("could not write the result: %w", outErr)
	}
	_, silent := errors.AsType[silentExit](err)
	_, said := errors.AsType[reported](err)
	switch {
	case err == nil:
		return exitOK
	case ctx.Err() != nil:
		a.report(errors.New("interrupted"))
		return exitInterrupted
	case isClosedPipe(err):
		return exitClosedPipe
	case !silent && !said:
		a.report(err)
	}
	return exitCode(err)
}

// isClosedPipe is true if the reader of standard output has gone, as head does.
func isClosedPipe(err error) bool {
	write, ok := errors.AsType[*fs.PathError](err)
	if !ok || write.Path != os.Stdout.Name() {
		return false
	}
	const brokenPipe, noData = syscall.Errno(109), syscall.Errno(232)
	return errors.Is(err, syscall.EPIPE) || runtime.GOOS == "windows" && (errors.Is(err, brokenPipe) || errors.Is(err, noData))
}
