// Package child runs a program that carries a backend's bytes, such as ssh or rclone.
package child

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"
)

// Process is a running program. It is expected to end when its standard input does, so that
// it cannot outlive this one.
type Process struct {
	// In is its standard input, and Out its standard output.
	In, Out *os.File
	// Ended is closed once it has ended.
	Ended chan struct{}

	command *exec.Cmd
	mu      sync.Mutex
	said    []byte
}

// Start runs command. Ctrl-C does not reach it, so that the job can still tidy up.
func Start(command *exec.Cmd) (*Process, error) {
	stdin, in, errIn := os.Pipe()
	out, stdout, errOut := os.Pipe()
	p := &Process{In: in, Out: out, Ended: make(chan struct{}), command: command}
	command.Stdin, command.Stdout, command.Stderr = stdin, stdout, (*stderr)(p)
	// A process that ssh leaves behind to share its connection keeps standard error open.
	command.WaitDelay = 200 * time.Millisecond
	err := errors.Join(errIn, errOut)
	if err == nil {
		err = command.Start()
	}
	_, _ = stdin.Close(), stdout.Close() // The program has its own.
	if err != nil {
		_, _ = in.Close(), out.Close()
		return nil, err
	}
	go func() {
		defer close(p.Ended)
		_ = command.Wait() // What it said tells more than its exit code.
	}()
	return p, nil
}

type stderr Process

func (p *stderr) Write(text []byte) (int, error) {
	const kept = 8 << 10
	p.mu.Lock()
	defer p.mu.Unlock()
	p.said = append(p.said, text...)
	p.said = p.said[max(len(p.said)-kept, 0):]
	return len(text), nil
}

// Said returns the end of what it has written to standard error.
func (p *Process) Said() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return string(p.said)
}

// LastWords returns the last lines of Said, as one.
func (p *Process) LastWords(lines int) string {
	all := strings.FieldsFunc(p.Said(), func(r rune) bool { return r == '\n' || r == '\r' })
	return strings.Join(all[max(len(all)-lines, 0):], " ")
}

// Stop closes its input, kills it if it has not ended after grace, and waits for its end.
func (p *Process) Stop(grace time.Duration) {
	// Windows holds up the closing of a pipe until a write to it has failed.
	go func() { _ = p.In.Close() }()
	select {
	case <-p.Ended:
	case <-time.After(grace):
		_ = p.command.Process.Kill() // It may have ended just now.
		<-p.Ended
	}
	_ = p.Out.Close()
}
