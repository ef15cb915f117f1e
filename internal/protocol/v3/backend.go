// Package v3 opens a vault on a server of the encrypted file backup protocol, version 3.
// The packages below it are the protocol's client and server.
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

// BackendConfig is the Config of package backend/v3, which explains it.
type BackendConfig struct {
	Address   string
	User      string
	Name      string
	StateDir  string
	MeFile    string
	PieceSize int
}

// OpenBackend connects, registers if there is no me.info yet, and learns what the server can do.
func OpenBackend(ctx context.Context, cfg BackendConfig) (backend.Backend, error) {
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
