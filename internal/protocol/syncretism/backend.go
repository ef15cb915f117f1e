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
)

// BackendConfig is the Config of package backend/syncretism, which explains it.
type BackendConfig struct {
	Address  string
	Path     string
	KeyFile  string
	Classic  bool
	CacheDir string
}

// OpenBackend connects to the server and finds out what it can do.
func OpenBackend(ctx context.Context, config BackendConfig) (backend.Backend, error) {
	if !path.IsAbs(config.Path) {
		return nil, fmt.Errorf("the vault's path on a Syncretism server must be absolute, and %q is not", config.Path)
	}
	key, err := ReadKey(config.KeyFile)
	if err != nil {
		return nil, err
	}
	client := NewClient(config.Address, key, config.Classic)
	conn, writable, err := client.DialVault(ctx, config.Path)
	if errors.Is(err, ErrNoExtension) {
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
	client   *Client
	config   BackendConfig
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
