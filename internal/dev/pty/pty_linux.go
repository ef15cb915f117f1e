package pty

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/dev/check"
)

// Person sits at the terminal of one command.
type Person struct {
	t       *testing.T
	command *exec.Cmd
	pty     *os.File
	screen  []byte
}

// Sit starts a command on a new terminal. The command must end by the end of the test.
func Sit(t *testing.T, command *exec.Cmd) *Person {
	fd := check.Must(unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0))
	check.OK(unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	tty := check.Must(os.OpenFile(fmt.Sprint("/dev/pts/", check.Must(unix.IoctlGetInt(fd, unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	defer tty.Close()
	command.Stdin, command.Stdout, command.Stderr = tty, tty, tty
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	check.OK(command.Start())
	p := &Person{t: t, command: command, pty: os.NewFile(uintptr(fd), "pty")}
	t.Cleanup(func() { _, _ = command.Wait(), p.pty.Close() })
	return p
}

// Sees waits for the pattern, and returns its last group, or all of it if it has none.
func (p *Person) Sees(pattern string) string {
	p.t.Helper()
	check.OK(p.pty.SetReadDeadline(time.Now().Add(2 * time.Minute)))
	for buf, re := make([]byte, 4096), regexp.MustCompile(pattern); ; {
		if at := re.FindSubmatchIndex(p.screen); at != nil {
			defer func() { p.screen = p.screen[at[1]:] }()
			return string(p.screen[at[len(at)-2]:at[len(at)-1]])
		}
		n, err := p.pty.Read(buf)
		if p.screen = append(p.screen, buf[:n]...); err != nil {
			p.t.Fatalf("waiting for %q: %v\n%s", pattern, err, p.screen)
		}
	}
}

// Types ends the line with Enter.
func (p *Person) Types(line string) { check.Must(p.pty.WriteString(line + "\n")) }

// Interrupts presses Ctrl-C.
func (p *Person) Interrupts() { check.Must(p.pty.WriteString("\x03")) }

// Leaves waits for the command to end, and checks its exit code.
func (p *Person) Leaves(code int) {
	p.t.Helper()
	check.OK(p.pty.SetReadDeadline(time.Now().Add(2 * time.Minute)))
	rest, err := io.ReadAll(p.pty) // It fails once nothing has the terminal open.
	if errors.Is(err, os.ErrDeadlineExceeded) {
		_ = p.command.Process.Kill()
	}
	if _ = p.command.Wait(); p.command.ProcessState.ExitCode() != code {
		p.t.Fatalf("%v, and want exit code %d:\n%s%s", p.command.ProcessState, code, p.screen, rest)
	}
}
