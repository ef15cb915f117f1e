// Package syncretism keeps a vault on a server that speaks the Syncretism protocol.
//
// Against "quire serve syncretism --writable" the backend is complete. An original server
// can only be pulled from, so there it is read-only, and reads from a local mirror of the
// whole vault that it brings up to date once. Either way it is a backend.Restricted.
//
// The protocol's cipher is unproven. A vault's objects are sealed before they meet it.
package syncretism

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path"
	"sync/atomic"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/objectservice"
	protocol "github.com/quire-backup/quire/internal/protocol/syncretism"
)

// Config says where a vault is.
type Config struct {
	// Address is the server's host:port.
	Address string
	// Path is the vault's absolute path on the server, with '/' between elements.
	Path string
	// KeyFile starts with the 32 bytes that both ends share.
	KeyFile string
	// Classic allows the older handshake, if the server refuses ML-KEM.
	Classic bool
	// CacheDir is where the mirror of an original server's vault is kept.
	CacheDir string
}

// Open connects to the server and finds out what it can do.
func Open(ctx context.Context, config Config) (backend.Backend, error) {
	if !path.IsAbs(config.Path) {
		return nil, fmt.Errorf("the vault's path on a Syncretism server must be absolute, and %q is not", config.Path)
	}
	key, err := protocol.ReadKey(config.KeyFile)
	if err != nil {
		return nil, err
	}
	client := protocol.NewClient(config.Address, key, config.Classic)
	conn, writable, err := client.DialVault(ctx, config.Path)
	if errors.Is(err, protocol.ErrNoExtension) {
		return newMirror(client, config)
	}
	if err != nil {
		return nil, err
	}
	s := &served{client: client, config: config, writable: writable}
	s.first.Store(&conn)
	s.Backend = objectservice.NewClient(objectservice.NewTransport(s.dial), objectservice.ClientOptions{})
	return s, nil
}

// served is a vault behind Quire's own server.
type served struct {
	backend.Backend
	client   *protocol.Client
	config   Config
	writable bool
	// first is the connection that Open made, until it is put to use.
	first atomic.Pointer[net.Conn]
}

func (s *served) dial(ctx context.Context) (net.Conn, error) {
	if first := s.first.Swap(nil); first != nil {
		return *first, nil
	}
	conn, _, err := s.client.DialVault(ctx, s.config.Path)
	if err != nil {
		// The key has worked. A server that restarts in mid-handshake looks as if it
		// refused it, so the error loses the kind that would stop the retries.
		return nil, errors.New(err.Error())
	}
	return conn, nil
}

// Allows implements backend.Restricted.
func (s *served) Allows(need backend.Access) error {
	if s.writable || need&^backend.Read == 0 {
		return nil
	}
	return hint.With(hint.Errorf(errors.ErrUnsupported, "the server at %s is read-only: %s", s.config.Address, whatWorks),
		"to change the vault, start it as: quire serve syncretism --writable")
}

const whatWorks = "ls, restore, verify and copying from it will work"

// Unwrap lets backend.As find the count of requests.
func (s *served) Unwrap() backend.Backend { return s.Backend }

// Close implements backend.Backend.
func (s *served) Close() error {
	err := s.Backend.Close()
	if first := s.first.Swap(nil); first != nil {
		_ = (*first).Close() // Nothing was sent on it.
	}
	return err
}
