package server_test

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/protocol/v3/client"
	"github.com/quire-backup/quire/internal/protocol/v3/server"
	"github.com/quire-backup/quire/internal/protocol/v3/v3test"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

func (s *site) connect(user string) *client.Client {
	c, err := client.Connect(s.t.Context(), client.Config{Address: s.address, User: user, MePath: filepath.Join(s.t.TempDir(), "me.info")})
	v3test.Must(s.t, err)
	c.HangUp()
	return c
}

func TestFullDisk(t *testing.T) {
	var full atomic.Bool
	s := start(t, server.FillDisk(&full))
	c := s.dial().Register("alice")
	c.Store("f", []byte("old"))
	vault, err := s.connect("bob").Vault(t.Context(), "v")
	v3test.Must(t, err)
	defer vault.Close()

	full.Store(true)
	data := v3test.Bytes(12 << 20)
	c.Upload("f", data)
	c.Expect(1607)
	s.wantFile(c, "f", []byte("old"))
	if err := vault.Put(t.Context(), "object", data, backend.PutOptions{}); !errors.Is(err, backend.ErrFull) {
		t.Errorf("a put: %v", err)
	}
	s.wantNothingIncoming()

	full.Store(false)
	c.Store("f", []byte("new"))
	s.wantFile(c, "f", []byte("new"))
	v3test.Must(t, vault.Put(t.Context(), "object", data, backend.PutOptions{}))
}

func TestSymlinksDoNotLeadOut(t *testing.T) {
	s := start(t)
	outside := s.root + "2"
	v3test.Must(t, os.Mkdir(outside, 0o700))
	c := s.dial().Register("alice")
	v3test.Must(t, os.Symlink(outside, filepath.Join(s.root, c.ID.String())))
	c.Upload("f", []byte("x"))
	c.Expect(1603)
	c.Send(1029, v3test.Name("f"))
	c.Expect(1607)

	bob := s.connect("bob")
	if _, err := bob.Vault(t.Context(), "../../x"); err == nil {
		t.Error("opened a vault by a path")
	}
	v3test.Must(t, os.Symlink(outside, filepath.Join(s.root, "vaults")))
	if _, err := bob.Vault(t.Context(), "v"); err == nil {
		t.Error("opened a vault through a symlink")
	}
	if escaped, _ := os.ReadDir(outside); len(escaped) > 0 {
		t.Errorf("wrote %v outside the root", escaped)
	}
}

func TestKnowingTheIDDoesNotReachAVault(t *testing.T) {
	s := start(t)
	owner := s.connect("alice")
	vault, err := owner.Vault(t.Context(), "v")
	v3test.Must(t, err)
	defer vault.Close()
	v3test.Must(t, vault.Put(t.Context(), "object", []byte("sealed"), backend.PutOptions{}))

	c := s.dial()
	c.ID = owner.Me().ID
	c.Send(1027, v3test.Name("alice"))
	c.Expect(1605)
	nonce := make([]byte, wire.NonceSize)
	c.Send(wire.Extend, []byte{wire.ExtensionVersion}, nonce)
	tunnel, err := wire.NewTunnel(c, wire.Client, c.ID, wire.SessionKey{}, nonce)
	v3test.Must(t, err)
	v3test.Must(t, tunnel.Send([]byte("v")))
	c.Expect(1607)
	c.Finish()

	// Even with the session key, a plain file lands beside the vaults and never in one.
	path := filepath.Join("vaults", c.ID.String(), "v", "object")
	c = s.dial()
	c.ID = owner.Me().ID
	c.Send(1027, v3test.Name("alice"))
	c.Key, err = wire.UnwrapSessionKey(owner.Me().Key, c.Expect(1605)[16:])
	v3test.Must(t, err)
	for _, name := range []string{"object", "v", "vaults"} {
		c.Store(name, []byte("junk"))
	}
	for _, name := range []string{path, "../" + path} {
		c.Upload(name, []byte("junk"))
		c.Expect(1607)
	}
	if got, err := os.ReadFile(filepath.Join(s.root, path)); string(got) != "sealed" {
		t.Errorf("the object holds %q (%v)", got, err)
	}
}

func TestVaultCanBeMadeAgainAfterItsDirectoryWasRemoved(t *testing.T) {
	root := t.TempDir()
	s, err := server.Open(t.Context(), root, server.Options{})
	v3test.Must(t, err)
	defer s.Close()
	dir := filepath.Join(root, "vaults", wire.ID{}.String(), "v")
	for range 2 {
		store, release, err := s.Store(t.Context(), "v")
		v3test.Must(t, err)
		v3test.Must(t, store.Put(t.Context(), "object", nil, backend.PutOptions{}))
		v3test.Must(t, store.Flush(t.Context()))
		release()
		v3test.Must(t, os.RemoveAll(dir))
	}
}

// pipes is a listener whose connections run on a test's own clock.
type pipes chan net.Conn

func (p pipes) Accept() (net.Conn, error) {
	if conn, open := <-p; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}
func (p pipes) Close() error   { close(p); return nil }
func (p pipes) Addr() net.Addr { return &net.TCPAddr{} }

func servePipes(t testing.TB) (dial func() net.Conn) {
	s, err := server.Open(t.Context(), t.TempDir(), server.Options{})
	v3test.Must(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	listener, done := make(pipes), make(chan error)
	go func() { done <- s.Serve(ctx, listener) }()
	t.Cleanup(func() {
		cancel()
		v3test.Must(t, errors.Join(<-done, s.Close()))
	})
	return func() net.Conn {
		near, far := net.Pipe()
		listener <- far
		return near
	}
}

func TestStalledClientIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn := servePipes(t)()
		_, err := conn.Write(v3test.NewMessage(wire.ID{}, 1025, v3test.Name("alice")).Bytes()[:100])
		v3test.Must(t, err)
		start := time.Now()
		if said, err := io.ReadAll(conn); err != nil || len(said) > 0 || time.Since(start) != time.Minute {
			t.Errorf("after %v: %x, %v", time.Since(start), said, err)
		}
	})
}

// FuzzSession gives the server any bytes from a client that has a session key.
func FuzzSession(f *testing.F) {
	root := f.TempDir()
	address, _ := v3test.Serve(f, root, server.Options{})
	id := v3test.Dial(f, address).Register("alice").ID
	f.Add(uint16(1028), v3test.Packet(32, 20, 1, 2, "f", make([]byte, 16)), uint16(1028), v3test.Packet(32, 20, 2, 2, "f", make([]byte, 16)))
	f.Add(uint16(1025), v3test.Name("bob"), uint16(1029), v3test.Name("f"))
	f.Add(uint16(wire.Extend), append([]byte{1}, make([]byte, 32)...), uint16(wire.ClientRecord), make([]byte, 16))
	f.Fuzz(func(t *testing.T, code1 uint16, payload1 []byte, code2 uint16, payload2 []byte) {
		c := v3test.Dial(t, address).Reconnect(id, "alice")
		_, _ = c.Write(append(v3test.NewMessage(id, wire.Code(code1), payload1).Bytes(), v3test.NewMessage(id, wire.Code(code2), payload2).Bytes()...))
		c.Drain()
		if left, _ := filepath.Glob(filepath.Join(root, "incoming", "*")); len(left) > 0 {
			t.Errorf("left behind: %v", left)
		}
	})
}
