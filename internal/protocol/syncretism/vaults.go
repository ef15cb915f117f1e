package syncretism

import (
	"context"
	"net/http"
	"path/filepath"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/protocol/objectservice"
)

const (
	// vaultLinger is how long unfinished uploads wait for a client to reconnect.
	vaultLinger = 5 * time.Minute
	// vaultMemory is shared by the objects on their way in from all clients.
	vaultMemory = 128 << 20
)

// vaults has one object service for each directory in use.
type vaults struct {
	root    servedRoot
	options objectservice.ServerOptions

	mu    sync.Mutex
	byDir map[string]*vault
}

type vault struct {
	store   backend.Backend
	service *objectservice.Server
	users   int
	// expiry is set while there are no users.
	expiry *time.Timer
}

func newVaults(root servedRoot, writable bool) *vaults {
	options := objectservice.ServerOptions{ReadOnly: !writable, Buffers: objectservice.NewBuffers(vaultMemory, "")}
	return &vaults{root: root, options: options, byDir: map[string]*vault{}}
}

// open returns the service for the directory that a client named, which need not exist yet.
func (vs *vaults) open(ctx context.Context, requested string) (service http.Handler, release func(), err error) {
	dir, err := vs.root.locate(requested)
	if err == nil {
		err = vs.root.contains(dir)
	}
	if err != nil {
		return nil, nil, err
	}
	vs.mu.Lock()
	defer vs.mu.Unlock()
	if v := vs.byDir[dir]; v != nil && v.users == 0 && objectservice.StoreFailed(ctx, v.store) {
		vs.drop(dir)
	}
	v := vs.byDir[dir]
	if v == nil {
		store, err := local.Open(filepath.Join(vs.root.Name(), dir))
		if err != nil {
			return nil, nil, err
		}
		v = &vault{store: store, service: objectservice.NewServer(confined{store, vs.root, dir}, vs.options)}
		vs.byDir[dir] = v
	}
	v.users++
	v.cancelExpiry()
	return v.service, func() { vs.release(dir, v) }, nil
}

func (vs *vaults) release(dir string, v *vault) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	if v.users--; v.users > 0 {
		return
	}
	var expiry *time.Timer
	expiry = time.AfterFunc(vaultLinger, func() {
		vs.mu.Lock()
		defer vs.mu.Unlock()
		if v.expiry == expiry {
			vs.drop(dir)
		}
	})
	v.expiry = expiry
}

func (v *vault) cancelExpiry() {
	if v.expiry != nil {
		v.expiry.Stop()
		v.expiry = nil
	}
}

// drop needs the lock. Whatever a client has flushed is safe, so closing has nothing to report.
func (vs *vaults) drop(dir string) {
	v := vs.byDir[dir]
	delete(vs.byDir, dir)
	v.cancelExpiry()
	_ = v.service.Close()
	_ = v.store.Close()
}

func (vs *vaults) close() {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	for dir := range vs.byDir {
		vs.drop(dir)
	}
}
