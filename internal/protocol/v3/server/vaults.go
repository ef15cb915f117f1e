package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// A vault stays open between connections, so that a client which loses its own can carry
// on with its unfinished uploads. These limits close the ones that nobody comes back to.
const (
	vaultPatience  = time.Hour
	mostIdleVaults = 256
)

// vaults are the object services, one for each vault in use.
type vaults struct {
	root    *os.Root
	carried *carried
	buffers *objectservice.Buffers

	mu   sync.Mutex
	open map[string]*vault
}

type vault struct {
	store    backend.Backend
	service  *objectservice.Server
	users    int
	released time.Time
}

func (v *vault) close() error { return errors.Join(v.service.Close(), v.store.Close()) }

func (vs *vaults) acquire(ctx context.Context, client wire.ID, name string) (*objectservice.Server, func(), error) {
	if err := wire.CheckVaultName(name); err != nil {
		return nil, nil, err
	}
	dir := filepath.Join(vaultsDir, client.String(), name)
	// The root refuses a symlink that leads out of it.
	if _, err := vs.root.Stat(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, nil, fmt.Errorf("cannot use the vault's directory: %w", err)
	}
	vs.mu.Lock()
	defer vs.mu.Unlock()
	v := vs.open[dir]
	if v != nil && v.users == 0 && objectservice.StoreFailed(ctx, v.store) {
		_ = v.close()
		delete(vs.open, dir)
		v = nil
	}
	if v == nil {
		vs.closeIdle()
		store, err := local.Open(filepath.Join(vs.root.Name(), dir))
		if err != nil {
			return nil, nil, err
		}
		v = &vault{store: store, service: objectservice.NewServer(store, objectservice.ServerOptions{
			Buffers: vs.buffers,
			Claim:   func(_ context.Context, ticket string) (io.ReadCloser, error) { return vs.carried.claim(client, ticket) },
		})}
		vs.open[dir] = v
	}
	v.users++
	return v.service, func() {
		vs.mu.Lock()
		defer vs.mu.Unlock()
		v.users--
		v.released = time.Now()
	}, nil
}

func (vs *vaults) closeIdle() {
	for dir, v := range vs.open {
		if v.users == 0 && (len(vs.open) > mostIdleVaults || time.Since(v.released) > vaultPatience) {
			_ = v.close() // a client that returns finds a new epoch, and checks what it had not flushed
			delete(vs.open, dir)
		}
	}
}

func (vs *vaults) close() (err error) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	for _, v := range vs.open {
		err = errors.Join(err, v.close())
	}
	clear(vs.open)
	return err
}
