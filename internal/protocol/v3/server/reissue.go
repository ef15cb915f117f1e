package server

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/v3/info"
	"github.com/quire-backup/quire/internal/protocol/v3/state"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// Reissue gives a user of the server in dir a new key pair under the same id, and writes
// it to a new me.info at mePath. The server may be running.
//
// Merely clearing the old key would let whoever has overheard the id send the next one.
func Reissue(ctx context.Context, dir, user, mePath string) (wire.ID, error) {
	if _, err := os.Lstat(mePath); !errors.Is(err, fs.ErrNotExist) {
		return wire.ID{}, hint.With(fmt.Errorf("%s already exists", mePath), "choose another place with --to")
	}
	if _, err := os.Stat(filepath.Join(dir, state.FileName)); err != nil {
		return wire.ID{}, hint.With(err, "give the ROOT that the server runs with")
	}
	db, err := state.Open(ctx, dir)
	if err != nil {
		return wire.ID{}, err
	}
	defer db.Close()
	me := info.Me{User: user}
	if me.ID, _, err = db.Client(ctx, user); err != nil {
		return wire.ID{}, fmt.Errorf("user %q: %w", user, err)
	}
	if me.Key, err = wire.GenerateKey(); err != nil {
		return wire.ID{}, err
	}
	public, err := x509.MarshalPKIXPublicKey(&me.Key.PublicKey)
	if err != nil {
		return wire.ID{}, err
	}
	// The old key stays valid until the new one is safe.
	if err := me.Write(mePath); err != nil {
		return wire.ID{}, err
	}
	if err := db.ReplaceKey(ctx, me.ID, public); err != nil {
		return wire.ID{}, errors.Join(err, os.Remove(mePath))
	}
	return me.ID, nil
}
