package peer_test

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/peer"
	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/peertest"
	"github.com/quire-backup/quire/internal/dev/testtree"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func network(t *testing.T, useTLS bool) *peertest.Network {
	n, err := peertest.NewNetwork(t.Context(), binary.Path(t), t.TempDir(), useTLS)
	check(t, err)
	t.Cleanup(n.Close)
	check(t, n.RestartHost(t.Context()))
	return n
}

func run(t *testing.T, m *peertest.Machine, args ...string) string {
	t.Helper()
	out, err := m.Run(t.Context(), args...)
	check(t, err)
	return out
}

func prints(t *testing.T, m *peertest.Machine, words string, args ...string) {
	t.Helper()
	if out := run(t, m, args...); !strings.Contains(out, words) {
		t.Fatalf("quire %v printed %q, want %q", args, out, words)
	}
}

func fails(t *testing.T, m *peertest.Machine, status, words string, args ...string) {
	t.Helper()
	_, err := m.Run(t.Context(), args...)
	if err == nil || !strings.Contains(err.Error(), "exit status "+status+"\n") || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want status %s and %q", err, status, words)
	}
}

// with is m with more variables.
func with(m *peertest.Machine, env ...string) *peertest.Machine {
	changed := *m
	changed.Env = append(append([]string(nil), m.Env...), env...)
	return &changed
}

func same(t *testing.T, want, got string) {
	t.Helper()
	if diff := testtree.Compare(want, got); len(diff) > 0 {
		t.Fatal(strings.Join(diff[:min(len(diff), 20)], "\n"))
	}
}

func TestConformance(t *testing.T) {
	n := network(t, true)
	t.Setenv("QUIRE_MACHINE_KEY", "client")
	config := peer.Config{ConfigDir: filepath.Join(n.Client.Home, ".config", "quire"), Password: peertest.Password, RelayCA: n.CA}
	conformance.Run(t, func(t *testing.T) backend.Backend {
		config := config
		config.URL = n.Vault(rand.Text())
		b, err := peer.Open(t.Context(), config)
		check(t, err)
		return b
	})

	config.URL, config.RelayCA = n.Host.URL, filepath.Join(n.Dir, "missing")
	if _, err := peer.Open(t.Context(), config); err == nil || errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a missing certificate must not look like a missing vault: %v", err)
	}
}

func TestPeerCommands(t *testing.T) {
	t.Parallel()
	n := network(t, true)
	client, host, url := n.Client, n.HostMachine, n.Host.URL
	if n.Host.Password != "" || url != "peer://"+n.Host.Session+"/backup?relay="+n.Relay.URL {
		t.Fatalf("the host printed %+v", n.Host)
	}
	fails(t, with(client, "QUIRE_RELAY_CA="), "1", "--ca-file", "peer", "join", url)
	fails(t, with(client, "QUIRE_PEER_PASSWORD=wrong"), "1", "wrong session password", "peer", "join", url)
	fails(t, client, "2", "not a session", "peer", "join", "peer://typo/backup")
	fails(t, client, "2", "not a session", "ls", "peer://typo/backup")
	fails(t, client, "2", "needs a relay", "peer", "host", t.TempDir())
	fails(t, client, "2", "https://", "peer", "host", t.TempDir(), "--relay", n.Relay.Listen)
	fails(t, client, "2", "not a fingerprint", "peer", "trust", host.ID)
	said, err := with(client, "QUIRE_RELAY_CA=").Command(t.Context(), "peer", "join", url, "--ca-file", n.CA).CombinedOutput()
	if err != nil || !strings.Contains(string(said), host.ID) || !strings.Contains(string(said), "FOLDER '"+url+"' --ca-file "+n.CA) {
		t.Fatalf("the join must print a next command that works: %v\n%s", err, said)
	}

	check(t, errors.Join(n.RestartRelay(t.Context()), n.RestartHost(t.Context(), "--quota", "1GiB", "--append-only")))
	if n.Host.URL != url {
		t.Fatalf("the address changed to %s", n.Host.URL)
	}
	prints(t, with(client, "QUIRE_PEER_PASSWORD="), `"quota":1073741824,"append_only":true`, "peer", "join", n.Host.Session, "--json")
	prints(t, client, "host: 1.0 GiB for each client, append-only", "peer", "list", "--online")
	prints(t, host, `"id":"`+client.ID+`"`, "peer", "list", "--json")

	run(t, host, "peer", "revoke", strings.ToLower(client.ID))
	fails(t, client, "1", "revoked", "peer", "join", url)
	run(t, host, "peer", "trust", client.Fingerprint)

	thief := n.Machine("thief")
	check(t, os.CopyFS(thief.Home, os.DirFS(client.Home)))
	fails(t, thief, "1", "sealed on another machine", "peer", "join", url)
	run(t, thief, "peer", "id", "--rotate")
	run(t, thief, "peer", "trust", host.Fingerprint)
	fails(t, thief, "1", "does not trust this machine", "peer", "join", url)

	n.HostMachine = with(host, "QUIRE_PEER_PASSWORD=")
	check(t, n.RestartHost(t.Context(), "--new-password"))
	fails(t, client, "1", "wrong session password", "peer", "join", url)
	run(t, with(client, "QUIRE_PEER_PASSWORD="+n.Host.Password), "peer", "join", url)
}
