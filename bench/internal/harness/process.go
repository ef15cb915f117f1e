//go:build unix

package harness

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// ErrOverLimit is the error of a command that was killed for taking too long.
var ErrOverLimit = errors.New("over the time limit")

// Command is a program to run and measure.
type Command struct {
	Args, Env []string
	Dir       string
	Stdout    io.Writer
	// Limit, if set, is how long it may run.
	Limit time.Duration
}

// Usage is what a command cost.
type Usage struct {
	Elapsed, CPU time.Duration
	// Peak is the largest resident memory of the command or any child of it, in bytes.
	Peak int64
}

// Process is a command that has been started.
type Process struct {
	// Done is closed when it has ended.
	Done chan struct{}

	group int
	usage Usage
	err   error
}

// Run runs c to its end.
func (b *Bench) Run(ctx context.Context, c Command) (Usage, error) {
	p, err := b.Start(ctx, c)
	if err != nil {
		return Usage{}, err
	}
	return p.Wait()
}

// Start starts c, which is killed with its children if ctx ends.
func (b *Bench) Start(ctx context.Context, c Command) (p *Process, err error) {
	if b.meter == "" {
		if b.meter, err = b.build(ctx, "bench/internal/meter"); err != nil {
			return nil, err
		}
	}
	report, reporter, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer reporter.Close()
	var stderr bytes.Buffer
	cmd := exec.Command(b.meter, c.Args...)
	cmd.Env, cmd.Dir, cmd.Stdout, cmd.Stderr = c.Env, c.Dir, c.Stdout, &stderr
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{reporter}, &syscall.SysProcAttr{Setpgid: true}
	began := time.Now()
	if err := cmd.Start(); err != nil {
		return nil, errors.Join(err, report.Close())
	}
	p = &Process{Done: make(chan struct{}), group: cmd.Process.Pid}
	go func() {
		defer close(p.Done)
		defer report.Close()
		err := p.await(ctx, cmd, c.Limit)
		p.usage.Elapsed = time.Since(began)
		if _, unreported := fmt.Fscan(report, &p.usage.Peak, &p.usage.CPU); err == nil {
			err = unreported
		}
		if err != nil {
			said := bytes.TrimSpace(stderr.Bytes())
			p.err = fmt.Errorf("%s %s: %w\n%s", filepath.Base(c.Args[0]), strings.Join(c.Args[1:], " "), err, said[max(0, len(said)-2*KiB):])
		}
	}()
	return p, nil
}

func (p *Process) await(ctx context.Context, cmd *exec.Cmd, limit time.Duration) error {
	if limit > 0 {
		var cancel func()
		ctx, cancel = context.WithTimeoutCause(ctx, limit, ErrOverLimit)
		defer cancel()
	}
	spare := context.AfterFunc(ctx, func() { p.Signal(syscall.SIGKILL) })
	err := cmd.Wait()
	if !spare() {
		return context.Cause(ctx)
	}
	return err
}

// Signal signals the command and its children, unless it has ended.
func (p *Process) Signal(s syscall.Signal) {
	select {
	case <-p.Done:
	default:
		_ = syscall.Kill(-p.group, s) // It may be ending just now.
	}
}

// CPUSoFar is the processor time that the running command has used, to a hundredth of a second. It needs Linux.
func (p *Process) CPUSoFar() (time.Duration, error) {
	stats, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range stats {
		stat, _ := os.ReadFile(path) // A process may just have ended.
		const parent, user, system = 1, 11, 12
		if fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:])); len(fields) > system && fields[parent] == fmt.Sprint(p.group) {
			var inUser, inSystem int64
			_, err := fmt.Sscan(fields[user]+" "+fields[system], &inUser, &inSystem)
			return time.Duration(inUser+inSystem) * 10 * time.Millisecond, err
		}
	}
	return 0, errors.New("/proc does not show the command")
}

// Wait returns when the command has ended. After SIGKILL only the elapsed time is known.
func (p *Process) Wait() (Usage, error) {
	<-p.Done
	return p.usage, p.err
}

// ExitCode is the status behind an error of Run or Wait, or -1 if there is none.
func ExitCode(err error) int {
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	}
	return -1
}
