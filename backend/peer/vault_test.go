package peer_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/peertest"
	"github.com/quire-backup/quire/internal/dev/testtree"
)

// Each command that unlocks a vault spends half a second on its passphrase, so the long
// list of them is in every_command_test.go, behind a build tag.

func inBothLayouts(t *testing.T, test func(t *testing.T, layout string)) {
	t.Parallel()
	layouts := []string{"files", "packs"}
	if testing.Short() {
		layouts = layouts[:1]
	}
	for _, layout := range layouts {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			test(t, layout)
		})
	}
}

func photos(t *testing.T, large int) string {
	dir := filepath.Join(t.TempDir(), "photos")
	check(t, testtree.Build(dir, 1, testtree.Options{Plain: true, Nodes: 20}))
	check(t, errors.Join(testtree.Write(dir, "cat.txt: meow"), os.WriteFile(filepath.Join(dir, "film"), conformance.Bytes(1, large), 0o600)))
	return dir
}

func restores(t *testing.T, m *peertest.Machine, vault, source string) {
	t.Helper()
	out := t.TempDir()
	t.Cleanup(func() { check(t, testtree.Remove(out)) })
	run(t, m, "restore", vault, "--to", out)
	same(t, source, filepath.Join(out, filepath.Base(source)))
}

// onDisk is the directory where the host keeps m's vault.
func onDisk(n *peertest.Network, m *peertest.Machine) string {
	return must(filepath.Glob(filepath.Join(n.Storage, m.ID+"_*", "backup")))[0]
}

// outlivesTheRelay kills and restarts the relay in the middle of a backup, and of its restore.
func outlivesTheRelay(t *testing.T, layout, source string, after int64) *peertest.Network {
	n := network(t, true)
	link := must(peertest.NewLink(n.Relay.Listen, 0))
	defer link.Close()
	vault := strings.Replace(n.Host.URL, n.Relay.Listen, link.Addr().String(), 1)
	restarted := make(chan error, 2)
	restart := func() { restarted <- n.RestartRelay(t.Context()) }
	link.After(after, restart)
	run(t, n.Client, "backup", source, vault, "--layout", layout)
	link.After(after, restart)
	restores(t, n.Client, vault, source)
	if len(restarted) != 2 {
		t.Fatalf("the relay restarted %d times", len(restarted))
	}
	check(t, errors.Join(<-restarted, <-restarted))
	return n
}

// inherits loses the client's home, and has a new machine get source back.
func inherits(t *testing.T, n *peertest.Network, source string) *peertest.Machine {
	check(t, os.RemoveAll(n.Client.Home))
	fresh := n.Machine("fresh")
	check(t, fresh.Meet(t.Context(), n.HostMachine))
	fails(t, fresh, "10", "quire peer grant", "ls", n.Host.URL)
	run(t, n.HostMachine, "peer", "grant", n.Client.ID, fresh.ID)
	restores(t, fresh, n.Host.URL, source)
	return fresh
}

func TestTheRelayIsKilledAndTheClientLost(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, layout string) {
		source := photos(t, 12<<20)
		n := outlivesTheRelay(t, layout, source, 3<<20)
		fresh := inherits(t, n, source)

		// A host that drops the vault is noticed, however the address is spelled.
		moved := filepath.Join(t.TempDir(), "disk")
		check(t, os.Rename(onDisk(n, fresh), moved))
		fails(t, fresh, "10", "held a vault", "backup", source, "peer://"+n.Host.Session+"/backup")
		restores(t, n.Machine("with the disk"), moved, source)
	})
}

func TestAHostWithLimits(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, layout string) {
		n, source := network(t, true), photos(t, 1000)
		check(t, n.RestartHost(t.Context(), "--append-only", "--quota", "4MiB"))
		m, config := with(n.Client, "QUIRE_RELAY_CA="), filepath.Join(n.Client.Home, ".config", "quire", "config.toml")
		check(t, os.WriteFile(config, fmt.Appendf(nil, "[vaults.friend]\nlocation = %q\nca-file = %q\n", n.Host.URL, n.CA), 0o600))
		run(t, m, "backup", source, "@friend", "--layout", layout)
		check(t, testtree.Write(source, "cat.txt: purr!"))
		run(t, m, "backup", source, "@friend")
		fails(t, m, "1", "append-only", "forget", "@friend", "--keep-last", "1", "--prune")
		fails(t, m, "1", "quota", "backup", photos(t, 5<<20), "@friend", "--as", "large")
		restores(t, m, "@friend", source)
	})
}
