package peer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
)

const (
	vaultRoute = "/vaults/"
	keepIdle   = 15 * time.Minute
	maxVaults  = 256 // that one client has open
	// clientMemory holds four packs on their way in.
	clientMemory = 136 << 20
)

// storage is one client's directory. Which one is settled by the client's key, and
// nothing in a request can name another.
type storage struct {
	owner    identity.Fingerprint
	dir      string
	moves    int
	opt      objectservice.ServerOptions
	all      backend.Backend
	sweeping sync.WaitGroup

	// The host's lock guards these.
	users int
	idle  *time.Timer

	mu     sync.Mutex
	vaults map[string]vault
}

type vault struct {
	store  backend.Backend
	server *objectservice.Server
}

// storageOf returns the client's storage, with one more user.
func (h *Host) storageOf(ctx context.Context, client identity.Public, name string) (*storage, error) {
	if err := h.self.Store.Note(func(state *identity.State) { state.Met(client, name) }); err != nil {
		return nil, err
	}
	state, err := claimGrants(h.self.Store, client)
	if err != nil {
		return nil, err
	}
	if standing := state.Standing(client); standing != identity.Trusted {
		return nil, distrusted(client, standing)
	}
	h.mu.Lock()
	s := h.storage[client.Fingerprint]
	h.mu.Unlock()
	stale := s != nil && (s.moves < state.Moves || !s.healthy(ctx))

	h.mu.Lock()
	defer h.mu.Unlock()
	if stale {
		h.retire(s)
	}
	if s = h.storage[client.Fingerprint]; s == nil {
		if s, err = h.openStorage(ctx, client); err != nil {
			return nil, err
		}
		s.moves, h.storage[client.Fingerprint] = state.Moves, s
	}
	s.users++
	return s, nil
}

// healthy is false once a disk has failed or been swapped, or a vault moved, which an open
// store holds against every later write.
func (s *storage) healthy(ctx context.Context) bool {
	s.mu.Lock()
	vaults := maps.Clone(s.vaults)
	s.mu.Unlock()
	for _, v := range vaults {
		if !works(ctx, v.store) {
			return false
		}
	}
	return works(ctx, s.all)
}

// works makes an empty deletion too, because a flush with no work to do does not look at the disk.
func works(ctx context.Context, store backend.Backend) bool {
	return store.Flush(ctx) == nil && store.Delete(ctx) == nil
}

// release keeps storage that has no users for a while, since its uploads must outlast
// a lost connection, but not for ever, since it keeps the disk from being unmounted.
func (h *Host) release(s *storage) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if s.users--; s.users > 0 {
		return
	}
	if h.storage[s.owner] != s {
		s.close()
		return
	}
	if s.idle == nil {
		s.idle = time.AfterFunc(keepIdle, func() {
			h.mu.Lock()
			defer h.mu.Unlock()
			if s.users == 0 {
				h.retire(s)
			}
		})
	}
	s.idle.Reset(keepIdle)
}

// retire gives s no more users. The caller holds h.mu.
func (h *Host) retire(s *storage) {
	if h.storage[s.owner] == s {
		if delete(h.storage, s.owner); s.users == 0 {
			s.close()
		}
	}
}

func (h *Host) openStorage(ctx context.Context, client identity.Public) (*storage, error) {
	dir, err := clientDir(h.opt.Dir, client.ID, client.Fingerprint)
	if err != nil {
		return nil, err
	}
	s := &storage{owner: client.Fingerprint, dir: dir, vaults: map[string]vault{}}
	if s.all, err = local.Open(dir); err != nil {
		return nil, err
	}
	s.opt = objectservice.ServerOptions{AppendOnly: h.opt.AppendOnly, Buffers: objectservice.NewBuffers(clientMemory, h.opt.Dir)}
	if h.opt.Quota > 0 {
		s.opt.Quota = objectservice.NewQuota(h.opt.Quota, s.all)
	}
	if h.opt.AppendOnly {
		// The client may not remove what a crash of this host left half-written.
		s.sweeping.Go(func() {
			_ = s.all.Sweep(ctx, "", func(l backend.Leftover) bool { return l.Unfinished && time.Since(l.Modified) > 24*time.Hour })
		})
	}
	return s, nil
}

func (s *storage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	name, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, vaultRoute), "/")
	server, err := s.vault(name)
	if err != nil {
		objectservice.WriteError(w, err)
		return
	}
	http.StripPrefix(vaultRoute+name, server).ServeHTTP(w, r)
}

func (s *storage) vault(name string) (*objectservice.Server, error) {
	if err := checkVault(name); err != nil {
		return nil, hint.Errorf(fs.ErrInvalid, "%v", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if v, ok := s.vaults[name]; ok {
		return v.server, nil
	}
	if !filepath.IsLocal(name) { // such as NUL
		return nil, hint.Errorf(fs.ErrInvalid, "the host's system cannot have a vault named %s", name)
	}
	if len(s.vaults) >= maxVaults {
		return nil, hint.Errorf(backend.ErrDenied, "a client may open at most %d vaults at a time", maxVaults)
	}
	store, err := local.Open(filepath.Join(s.dir, name))
	if err != nil {
		return nil, err
	}
	s.vaults[name] = vault{store, objectservice.NewServer(store, s.opt)}
	return s.vaults[name].server, nil
}

// close need not flush: clients notice, and check what they had not flushed.
func (s *storage) close() {
	if s.idle != nil {
		s.idle.Stop()
	}
	s.sweeping.Wait()
	for _, v := range s.vaults {
		_, _ = v.server.Close(), v.store.Close()
	}
	_ = s.all.Close()
}

func (h *Host) closeStorage() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, s := range h.storage {
		h.retire(s)
	}
}

// A client's directory is named ID_KEY: the id for people, and 128 bits of the fingerprint
// for the host. So the disk alone says who owns what, even to a host that has lost its state.

func keyPart(f identity.Fingerprint) string { return f.String()[:32] }

// findDirs returns the clients' directories under root that have this id, or this key part.
func findDirs(root, idOrKey string) ([]string, error) {
	entries, err := os.ReadDir(root)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, hint.With(fmt.Errorf("the hosted directory %s is gone", root), "is the host's disk mounted?")
	}
	var found []string
	for _, entry := range entries {
		id, key, _ := strings.Cut(entry.Name(), "_")
		if len(key) == len(keyPart(identity.Fingerprint{})) && (id == idOrKey || key == idOrKey) {
			found = append(found, filepath.Join(root, entry.Name()))
		}
	}
	return found, err
}

// clientDir is where a client's vaults are, or will be.
func clientDir(root, id string, f identity.Fingerprint) (string, error) {
	found, err := findDirs(root, keyPart(f))
	switch {
	case err != nil:
		return "", err
	case len(found) > 1:
		return "", fmt.Errorf("%s and %s belong to the same key; move the vaults into one", found[0], found[1])
	case len(found) == 1:
		return found[0], nil
	case id == "":
		id = "client"
	}
	return filepath.Join(root, id+"_"+keyPart(f)), nil
}
