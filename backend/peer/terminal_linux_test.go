package peer_test

import (
	"fmt"
	"os"
	"regexp"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/dev/peertest"
)

// person sits at the terminal of one command.
type person struct {
	t      *testing.T
	pty    *os.File
	screen []byte
}

func sit(t *testing.T, m *peertest.Machine, args ...string) *person {
	fd := must(unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0))
	check(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	tty := must(os.OpenFile(fmt.Sprint("/dev/pts/", must(unix.IoctlGetInt(fd, unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	defer tty.Close()
	command := with(m, "QUIRE_PEER_PASSWORD=").Command(t.Context(), args...)
	command.Stdin, command.Stdout, command.Stderr = tty, tty, tty
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	check(t, command.Start())
	p := &person{t: t, pty: os.NewFile(uintptr(fd), "pty")}
	t.Cleanup(func() { _, _ = command.Wait(), p.pty.Close() })
	return p
}

// sees waits for the pattern, and returns its first group.
func (p *person) sees(pattern string) string {
	p.t.Helper()
	check(p.t, p.pty.SetReadDeadline(time.Now().Add(2*time.Minute)))
	for buf, re := make([]byte, 4096), regexp.MustCompile(pattern); ; {
		if at := re.FindSubmatchIndex(p.screen); at != nil {
			defer func() { p.screen = p.screen[at[1]:] }()
			return string(p.screen[at[2]:at[3]])
		}
		n, err := p.pty.Read(buf)
		if p.screen = append(p.screen, buf[:n]...); err != nil {
			p.t.Fatalf("waiting for %q: %v\n%s", pattern, err, p.screen)
		}
	}
}

func (p *person) types(line string) { must(p.pty.WriteString(line + "\n")) }

func TestTwoPeopleAndAPhoneCall(t *testing.T) {
	t.Parallel()
	n := network(t, false)
	n.Host.Kill()
	const safetyKey = `(?s)((?:[0-9a-f]{4} ){7}[0-9a-f]{4}).*\[y/N\]`
	host := sit(t, n.HostMachine, "peer", "host", t.TempDir(), "--relay", n.Relay.URL)
	password, url := host.sees(`Password: (\S+)\s`), host.sees(`quire peer join '(\S+)'`)
	laptop := n.Machine("laptop")

	// The joiner says no while the host's question is open.
	joiner := sit(t, laptop, "peer", "join", url)
	host.sees(safetyKey)
	joiner.sees(safetyKey)
	joiner.types("n")
	joiner.sees(`(not confirmed)`)
	host.sees(`(Press Enter)`)
	host.types("")

	joiner = sit(t, laptop, "peer", "join", url)
	if a, b := host.sees(safetyKey), joiner.sees(safetyKey); a != b {
		t.Fatalf("the host shows %s, and the joiner %s", a, b)
	}
	host.types("y")
	joiner.types("yes")
	joiner.sees(`(password:)`)
	joiner.types(password)
	if next := joiner.sees(`quire backup FOLDER '(\S+)'`); next != url {
		t.Fatalf("the next command names %s", next)
	}
	host.sees(`(connected)`)
	run(t, with(laptop, "QUIRE_PEER_PASSWORD="), "peer", "join", url)
}
