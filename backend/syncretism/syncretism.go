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

	"github.com/quire-backup/quire/backend"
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
func Open(ctx context.Context, cfg Config) (backend.Backend, error) {
	return protocol.OpenBackend(ctx, protocol.BackendConfig(cfg))
}
