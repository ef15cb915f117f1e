package syncretism

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path"
	"path/filepath"
	"sync"

	"github.com/rogpeppe/go-internal/lockedfile"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/base/hint"
)

// mirror is a vault on an original server. The pull waits for the first read, so that
// a job which needs to write is refused before anything is transferred.
type mirror struct {
	client *Client
	config BackendConfig
	dir    string

	mu    sync.Mutex
	store backend.Backend
}

func newMirror(client *Client, config BackendConfig) (backend.Backend, error) {
	if config.CacheDir == "" {
		return nil, fmt.Errorf("%s is an original Syncretism server, and reading from one needs a cache directory", config.Address)
	}
	id := sha256.Sum256([]byte(config.Address + path.Clean(config.Path)))
	return &mirror{client: client, config: config, dir: filepath.Join(config.CacheDir, "syncretism", fmt.Sprintf("%.12x", id))}, nil
}

// current returns the mirror after a pull that succeeded. An older one is never used:
// verify would vouch for what the server may no longer have.
func (m *mirror) current(ctx context.Context) (backend.Backend, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.store != nil {
		return m.store, nil
	}
	err := m.pull(ctx)
	if errors.Is(err, fs.ErrNotExist) {
		err = errors.New(err.Error()) // It must not read as a missing object.
	}
	if err != nil {
		return nil, fmt.Errorf("could not update the vault's mirror in %s: %w", m.dir, err)
	}
	store, err := local.Open(m.dir)
	if err == nil {
		m.store = store
	}
	return m.store, err
}

func (m *mirror) pull(ctx context.Context) error {
	if err := os.MkdirAll(m.dir, 0o700); err != nil {
		return err
	}
	// Two pulls at once would remove each other's temporary files. Reading needs no lock.
	unlock, err := lock(ctx, m.dir+".lock")
	if err != nil {
		return err
	}
	defer unlock()
	return m.client.Pull(ctx, m.config.Path, m.dir, PullOptions{})
}

// lock waits for a lock that the system releases if its holder dies.
func lock(ctx context.Context, name string) (unlock func(), err error) {
	type result struct {
		unlock func()
		err    error
	}
	got := make(chan result)
	go func() {
		unlock, err := lockedfile.MutexAt(name).Lock()
		select {
		case got <- result{unlock, err}:
		case <-ctx.Done():
			if err == nil {
				unlock()
			}
		}
	}()
	select {
	case r := <-got:
		return r.unlock, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (m *mirror) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	store, err := m.current(ctx)
	if err != nil {
		return nil, err
	}
	return store.Get(ctx, name, offset, length)
}

func (m *mirror) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		store, err := m.current(ctx)
		if err != nil {
			yield(backend.Object{}, err)
			return
		}
		store.List(ctx, prefix)(yield)
	}
}

// Allows implements backend.Restricted.
func (m *mirror) Allows(need backend.Access) error {
	if need&^backend.Read == 0 {
		return nil
	}
	return hint.With(
		hint.Errorf(errors.ErrUnsupported, "%s is an original Syncretism server, which is read-only: %s", m.config.Address, whatWorks),
		"to change the vault, run this there instead: quire serve syncretism --writable")
}

func (m *mirror) Put(context.Context, string, []byte, backend.PutOptions) error {
	return m.Allows(backend.Write)
}

func (m *mirror) Begin(context.Context, string, int64, backend.PutOptions) (backend.Upload, error) {
	return nil, m.Allows(backend.Write)
}

func (m *mirror) Delete(context.Context, ...string) error { return m.Allows(backend.Remove) }

func (m *mirror) Sweep(context.Context, string, func(backend.Leftover) bool) error {
	return m.Allows(backend.Remove)
}

// Flush has nothing to wait for.
func (m *mirror) Flush(context.Context) error { return nil }

func (m *mirror) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.store == nil {
		return nil
	}
	return m.store.Close()
}
