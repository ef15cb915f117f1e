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
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/v3/pieces"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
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
	if err := cmp.Or(wire.CheckUserName(cfg.User), wire.CheckVaultName(cfg.Name)); err != nil {
		return nil, err
	}
	if cfg.PieceSize < 0 || cfg.PieceSize > pieces.MaxSize {
		return nil, fmt.Errorf("a piece cannot have %d bytes: the limit is 8 MiB", cfg.PieceSize)
	}
	if cfg.StateDir == "" {
		return nil, errors.New("a v3 backend needs a directory for its state")
	}
	c, err := connect(ctx, cfg)
	if err != nil {
		return nil, err
	}
	defer c.HangUp()
	if user := c.Me().User; user != cfg.User {
		return nil, fmt.Errorf("%s is the me.info of %q, not of %q", cfg.mePath(), user, cfg.User)
	}
	extended, err := c.Extended(ctx)
	if err != nil {
		return nil, fmt.Errorf("cannot tell what %s can do: %w", cfg.Address, err)
	}
	// A server makes up its clients' ids, so the id stands for the server under any address.
	state := filepath.Join(cfg.StateDir, c.Me().ID.String())
	mark := filepath.Join(state, "extended")
	if extended {
		// A restore must work from a read-only home too.
		if _, err := os.Stat(mark); err != nil && os.MkdirAll(state, 0o700) == nil {
			_ = os.WriteFile(mark, nil, 0o600)
		}
		return c.Vault(ctx, cfg.Name)
	}
	// The refusal is not authenticated, and believing it would divert a copy from its vault.
	if _, err := os.Stat(mark); !errors.Is(err, fs.ErrNotExist) {
		return nil, hint.With(fmt.Errorf("%s was a Quire server before, and now claims not to be", cfg.Address),
			"if it really was replaced, remove %s", mark)
	}
	if err := os.MkdirAll(state, 0o700); err != nil {
		return nil, err
	}
	sender, err := pieces.NewSender(c, cfg.Name, filepath.Join(state, fileNameFor(cfg.Name)+".sent"), cmp.Or(cfg.PieceSize, pieces.MaxSize))
	if err != nil {
		return nil, err
	}
	return sender, nil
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
