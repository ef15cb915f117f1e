package peer_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/peertest"
	"github.com/quire-backup/quire/internal/dev/pty"
)

func sit(t *testing.T, m *peertest.Machine, args ...string) *pty.Person {
	return pty.Sit(t, with(m, "QUIRE_PEER_PASSWORD=").Command(t.Context(), args...))
}

func TestTwoPeopleAndAPhoneCall(t *testing.T) {
	t.Parallel()
	n := network(t, false)
	n.Host.Kill()
	const safetyKey = `(?s)((?:[0-9a-f]{4} ){7}[0-9a-f]{4}).*\[y/N\]`
	host := sit(t, n.HostMachine, "peer", "host", t.TempDir(), "--relay", n.Relay.URL)
	password, url := host.Sees(`Password: (\S+)\s`), host.Sees(`quire peer join '(\S+)'`)
	laptop := n.Machine("laptop")

	// The joiner says no while the host's question is open.
	joiner := sit(t, laptop, "peer", "join", url)
	host.Sees(safetyKey)
	joiner.Sees(safetyKey)
	joiner.Types("n")
	joiner.Sees(`(not confirmed)`)
	host.Sees(`(Press Enter)`)
	host.Types("")

	joiner = sit(t, laptop, "peer", "join", url)
	if a, b := host.Sees(safetyKey), joiner.Sees(safetyKey); a != b {
		t.Fatalf("the host shows %s, and the joiner %s", a, b)
	}
	host.Types("y")
	joiner.Types("yes")
	joiner.Sees(`(password:)`)
	joiner.Types(password)
	if next := joiner.Sees(`quire backup FOLDER '(\S+)'`); next != url {
		t.Fatalf("the next command names %s", next)
	}
	host.Sees(`(connected)`)
	run(t, with(laptop, "QUIRE_PEER_PASSWORD="), "peer", "join", url)
}
