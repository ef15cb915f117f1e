// Package outcome says how a command or a job ended: its exit code, and the gravest of its failures.
package outcome

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"syscall"

	"github.com/quire-backup/quire/internal/app/terminal"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/sync"
)

// The exit codes. Scripts depend on them.
const (
	OK              = 0
	Failed          = 1
	Usage           = 2
	Skipped         = 3
	Damaged         = 4
	NoVault         = 10
	WrongPassphrase = 12
	Interrupted     = 130
	ClosedPipe      = 141
)

// Usagef returns an error that ends the program with Usage.
func Usagef(format string, args ...any) error { return hint.Errorf(hint.ErrUsage, format, args...) }

// Silent ends the program with a code and no message, for a command that has had its say.
type Silent int

func (code Silent) Error() string { return fmt.Sprintf("exit code %d", int(code)) }

// Reported is an error that the person has been told of already.
type Reported struct{ Err error }

func (r Reported) Error() string { return r.Err.Error() }
func (r Reported) Unwrap() error { return r.Err }

// Code is the exit code for err.
func Code(err error) int {
	if code, ok := errors.AsType[Silent](err); ok {
		return int(code)
	}
	switch {
	case err == nil:
		return OK
	case errors.Is(err, hint.ErrUsage), errors.Is(err, sync.ErrInvalid):
		return Usage
	case errors.Is(err, sync.ErrWrongPassphrase):
		return WrongPassphrase
	case errors.Is(err, sync.ErrNoVault):
		return NoVault
	case errors.Is(err, sync.ErrDamaged):
		return Damaged
	case errors.Is(err, sync.ErrIncomplete):
		return Skipped
	}
	return Failed
}

// Finished reports whether a job that returned err ran to its end, and so has a result.
func Finished(err error) bool { return gravity(err) <= gravity(sync.ErrDamaged) }

func gravity(err error) int {
	order := []int{OK, Skipped, Damaged}
	if i := slices.Index(order, Code(err)); i >= 0 {
		return i
	}
	return len(order)
}

// Tally lets a command go on after a step has failed.
type Tally struct {
	// Report tells the person of a failure.
	Report func(error)
	// Err is the gravest failure so far, and the first of those.
	Err error
}

// Add reports err, unless it is nil, has been reported, or comes of an interruption.
func (t *Tally) Add(ctx context.Context, err error) {
	if err == nil {
		return
	}
	if _, done := errors.AsType[Reported](err); !done && ctx.Err() == nil {
		t.Report(err)
		err = Reported{err}
	}
	if gravity(err) > gravity(t.Err) {
		t.Err = err
	}
}

// Verdict is the exit code and the sentence that sum up err.
func Verdict(ctx context.Context, err error) (code int, message string) {
	switch {
	case err == nil:
		return OK, ""
	case ctx.Err() != nil:
		return Interrupted, "interrupted"
	}
	return Code(err), terminal.Escape(err.Error())
}

// IsClosedPipe is true if the reader of standard output has gone, as head does.
func IsClosedPipe(err error) bool {
	write, ok := errors.AsType[*fs.PathError](err)
	if !ok || write.Path != os.Stdout.Name() {
		return false
	}
	const brokenPipe, noData = syscall.Errno(109), syscall.Errno(232)
	return errors.Is(err, syscall.EPIPE) || runtime.GOOS == "windows" && (errors.Is(err, brokenPipe) || errors.Is(err, noData))
}
