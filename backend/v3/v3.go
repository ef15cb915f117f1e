// Package v3 keeps a vault on a server of the encrypted file backup protocol, version 3.
//
// On "quire serve v3" the backend is complete. Any other server can only receive files, so
// there it is the target of a copy and nothing else (see backend.Restricted), and
// OpenReceived reads the vault back from the folder in which that server put them.
//
// The protocol's own cryptography is weak. What protects a vault is that it is sealed
// before it is sent.
package v3

import (
	"context"

	"github.com/quire-backup/quire/backend"
	protocol "github.com/quire-backup/quire/internal/protocol/v3"
	"github.com/quire-backup/quire/internal/protocol/v3/pieces"
)

// Config says which vault to open.
type Config struct {
	// Address is the server's host:port.
	Address string
	// User is the name that is registered on first use.
	User string
	// Name tells the user's vaults apart.
	Name string
	// StateDir keeps each server's me.info, and the record of what a server that cannot
	// list was sent. It is not a cache.
	StateDir string
	// MeFile, if set, is the me.info to use or to create in place of the one in StateDir.
	MeFile string
	// PieceSize is the most of an object that goes in one file to a server that can only
	// receive. The default, and the limit, is 8 MiB.
	PieceSize int
}

// Open connects, registers if there is no me.info yet, and learns what the server can do.
func Open(ctx context.Context, cfg Config) (backend.Backend, error) {
	return protocol.OpenBackend(ctx, protocol.BackendConfig(cfg))
}

// OpenReceived reads a vault from the folder of files that a server without Quire's
// extension received. If the folder has several vaults, path is FOLDER/NAME. For any other
// path it returns nil and no error. Warn is told of each file that is damaged.
func OpenReceived(path string, warn func(error)) (backend.Backend, error) {
	folder, err := pieces.OpenFolder(path, warn)
	if folder == nil {
		return nil, err
	}
	return folder, nil
}
