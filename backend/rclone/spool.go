package rclone

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
)

const (
	// spoolRoom bounds the uploads that are gathered at once. A larger one is gathered alone.
	spoolRoom = 256 << 20
	// A spool that has not been touched for this long belonged to a program that was killed.
	abandonedAfter = 7 * 24 * time.Hour
)

// spool holds sealed objects until rclone has sent them. It is in the user's cache, since
// the temporary directory is often in memory.
type spool struct {
	dir  string
	make func() error
	room *semaphore.Weighted

	mu     sync.Mutex
	drafts map[*draft]bool
}

func newSpool() *spool {
	parent, err := os.UserCacheDir()
	if parent = filepath.Join(parent, "quire-rclone"); err != nil {
		parent = os.TempDir()
	}
	s := &spool{dir: filepath.Join(parent, "quire-spool-"+rand.Text()), room: semaphore.NewWeighted(spoolRoom), drafts: map[*draft]bool{}}
	s.make = sync.OnceValue(func() error {
		others, _ := os.ReadDir(parent) // It may not exist yet.
		for _, other := range others {
			if info, err := other.Info(); err == nil && strings.HasPrefix(other.Name(), "quire-spool-") && time.Since(info.ModTime()) > abandonedAfter {
				_ = os.RemoveAll(filepath.Join(parent, other.Name())) // The next run will try again.
			}
		}
		return os.MkdirAll(s.dir, 0o700)
	})
	return s
}

func (s *spool) close() error { return os.RemoveAll(s.dir) }

// draft is one object in the spool.
type draft struct {
	spool      *spool
	name, path string
	room       int64
	began      time.Time
	gone       atomic.Bool
}

// newDraft waits until there is room for size bytes.
func (s *spool) newDraft(ctx context.Context, name string, size int64) (*draft, error) {
	d := &draft{spool: s, name: name, path: filepath.Join(s.dir, rand.Text()), room: min(size, spoolRoom), began: time.Now()}
	if err := s.make(); err != nil {
		return nil, s.explain(err)
	}
	// Even a request for nothing would queue behind a large one.
	if size > 0 {
		if err := s.room.Acquire(ctx, d.room); err != nil {
			return nil, err
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.drafts[d] = true
	}
	return d, nil
}

// explain keeps a failure of this machine's disk from passing for one of the remote's.
func (s *spool) explain(err error) error {
	if err == nil {
		return nil
	}
	return hint.With(fmt.Errorf("cannot prepare an object for rclone: %s", err.Error()), "%s needs room for the largest object; with --layout packs none is large", filepath.Dir(s.dir))
}

func (d *draft) write(data []byte, offset int64) error {
	if d.gone.Load() {
		return fmt.Errorf("the upload of %s has ended", d.name)
	}
	f, err := os.OpenFile(d.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err == nil {
		_, err = f.WriteAt(data, offset)
		err = errors.Join(err, f.Close())
	}
	return d.spool.explain(err)
}

func (d *draft) discard() {
	if d.gone.Swap(true) {
		return
	}
	_ = os.Remove(d.path) // Closing the spool removes what this leaves.
	d.spool.room.Release(d.room)
	d.spool.mu.Lock()
	defer d.spool.mu.Unlock()
	delete(d.spool.drafts, d)
}

// sweep is backend.Backend's Sweep for the uploads that are still being gathered.
func (s *spool) sweep(prefix string, drop func(backend.Leftover) bool) {
	s.mu.Lock()
	drafts := slices.Collect(maps.Keys(s.drafts))
	s.mu.Unlock()
	for _, d := range drafts {
		object := backend.Object{Name: d.name, Modified: d.began}
		if info, err := os.Stat(d.path); err == nil {
			object.Size, object.Modified = info.Size(), info.ModTime()
		}
		if strings.HasPrefix(d.name, prefix) && drop(backend.Leftover{Object: object, Unfinished: true}) {
			d.discard()
		}
	}
}
