// Package peertest runs a relay, a host and clients as separate quire processes on loopback,
// for tests and the benchmark.
package peertest

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/protocol/peer/relay/relaytest"
)

// Password is the session's, on every Machine.
const Password = "the session's password"

// Machine is a home directory, with a machine key of its own.
type Machine struct {
	Program, Home string
	Env           []string
	// ID and Fingerprint are set by Identify and Meet.
	ID, Fingerprint string
}

// Command returns quire with args, to run on m.
func (m *Machine) Command(ctx context.Context, args ...string) *exec.Cmd {
	command := exec.CommandContext(ctx, m.Program, args...)
	command.Env = m.Env
	return command
}

// Run returns the standard output. The error includes the standard error.
func (m *Machine) Run(ctx context.Context, args ...string) (string, error) {
	command := m.Command(ctx, args...)
	var stderr bytes.Buffer
	command.Stderr = &stderr
	out, err := command.Output()
	if err != nil {
		err = fmt.Errorf("quire %s: %w\n%s", strings.Join(args, " "), err, &stderr)
	}
	return string(out), err
}

// Identify sets ID and Fingerprint.
func (m *Machine) Identify(ctx context.Context) error {
	out, err := m.Run(ctx, "peer", "id", "--json")
	if err != nil {
		return err
	}
	return json.Unmarshal([]byte(out), m)
}

// Meet makes two machines trust each other.
func (m *Machine) Meet(ctx context.Context, other *Machine) error {
	if err := errors.Join(m.Identify(ctx), other.Identify(ctx)); err != nil {
		return err
	}
	_, err := m.Run(ctx, "peer", "trust", other.Fingerprint)
	_, otherErr := other.Run(ctx, "peer", "trust", m.Fingerprint)
	return errors.Join(err, otherErr)
}

// Daemon is a running relay or host, and the fields of the first row that it printed.
type Daemon struct {
	*exec.Cmd
	URL, Listen, Session, Password string

	draining sync.WaitGroup
}

// Start runs a command with --json, and returns once it has printed a row.
func (m *Machine) Start(ctx context.Context, args ...string) (*Daemon, error) {
	d := &Daemon{Cmd: m.Command(ctx, append(args, "--json")...)}
	var stderr bytes.Buffer
	d.Stderr = &stderr
	out, err := d.StdoutPipe()
	if err == nil {
		err = d.Start()
	}
	if err != nil {
		return nil, err
	}
	rows := bufio.NewReader(out)
	first, _ := rows.ReadBytes('\n') // a short row does not parse
	d.draining.Go(func() { _, _ = io.Copy(io.Discard, rows) })
	if err := json.Unmarshal(first, d); err != nil {
		d.Kill()
		return nil, fmt.Errorf("quire %s printed %q\n%s", strings.Join(args, " "), first, &stderr)
	}
	return d, nil
}

// Kill ends the process with no warning, and waits for it. It may have ended already.
func (d *Daemon) Kill() {
	if d != nil {
		_ = d.Process.Kill()
		d.draining.Wait()
		_ = d.Wait()
	}
}

// Network is a relay, and a host and a client that trust each other.
type Network struct {
	Program, Dir string
	Relay, Host  *Daemon
	// Storage is the hosted directory, and CA the relay's certificate if it has one.
	Storage, CA         string
	Operator            *Machine
	HostMachine, Client *Machine

	relayArgs []string
}

// NewNetwork starts the relay, and keeps every file under dir.
func NewNetwork(ctx context.Context, program, dir string, useTLS bool) (*Network, error) {
	n := &Network{Program: program, Dir: dir, Storage: filepath.Join(dir, "storage")}
	if useTLS {
		cert, key, err := relaytest.WriteCertificate(dir)
		if err != nil {
			return nil, err
		}
		n.CA, n.relayArgs = cert, []string{"--tls-cert", cert, "--tls-key", key}
	}
	n.Operator, n.HostMachine, n.Client = n.Machine("operator"), n.Machine("host"), n.Machine("client")
	if err := n.Client.Meet(ctx, n.HostMachine); err != nil {
		return nil, err
	}
	return n, n.RestartRelay(ctx)
}

// Machine returns a new one, whose machine key is its name.
func (n *Network) Machine(name string) *Machine {
	home := filepath.Join(n.Dir, name)
	return &Machine{Program: n.Program, Home: home, Env: binary.Env(home,
		"QUIRE_MACHINE_KEY="+name, "QUIRE_PEER_PASSWORD="+Password, "QUIRE_PASSPHRASE=the vault's long passphrase", "QUIRE_RELAY_CA="+n.CA)}
}

// RestartRelay kills the relay, if there is one, and starts another at its address.
func (n *Network) RestartRelay(ctx context.Context) (err error) {
	address := "127.0.0.1:0"
	if n.Relay != nil {
		n.Relay.Kill()
		address = n.Relay.Listen
	}
	n.Relay, err = n.Operator.Start(ctx, append([]string{"relay", "--listen", address}, n.relayArgs...)...)
	return err
}

// RestartHost kills the host, if there is one, and starts another.
func (n *Network) RestartHost(ctx context.Context, flags ...string) (err error) {
	n.Host.Kill()
	n.Host, err = n.HostMachine.Start(ctx, append([]string{"peer", "host", n.Storage, "--relay", n.Relay.URL}, flags...)...)
	return err
}

// Vault is the address of one at the host.
func (n *Network) Vault(name string) string {
	return strings.Replace(n.Host.URL, "/backup?", "/"+name+"?", 1)
}

// Close kills the relay and the host.
func (n *Network) Close() {
	n.Host.Kill()
	n.Relay.Kill()
}
