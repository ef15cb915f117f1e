package webui

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"net/http"
	"path"
	"path/filepath"
	"slices"
	"strings"
	gosync "sync"
	"sync/atomic"
	"time"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/app/location"
	"github.com/quire-backup/quire/internal/app/terminal"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/sync"
)

// idleAfter is when a vault that nobody uses is closed, so that its disk can be ejected.
const idleAfter = time.Minute

// vault is one that the page offers. It is opened when it is first needed.
type vault struct {
	// Name is what links call it, and address what a command would.
	Name, Place string
	address     string

	mu      gosync.Mutex
	current *connection
	// damage is the last that the page has met, which the jobs may not know of yet.
	damage atomic.Pointer[finding]
}

type finding struct {
	Time time.Time
	Err  error
}

// note remembers err if it is damage.
func (v *vault) note(err error) {
	if errors.Is(err, sync.ErrDamaged) {
		v.damage.Store(&finding{time.Now(), err})
	}
}

// connection is a vault from its opening until it is closed.
type connection struct {
	// ready is closed once open or err is set.
	ready chan struct{}
	open  *access.Vault
	err   error
	close context.CancelFunc
	// users and idle are guarded by the vault's mutex.
	users int
	idle  *time.Timer
}

// findVaults lists what the page offers. A vault that was named must open, and may ask at the terminal.
func (s *server) findVaults(address string) error {
	s.session.Progress, s.session.EndProgress = func(sync.Progress) {}, func() {}
	defer func() { s.session.Ask = nil }()
	s.session.Known = func(id string) string {
		known, _ := s.passphrases.Load(id)
		text, _ := known.(string)
		return text
	}
	if address != "" {
		target, err := s.session.Target(address)
		if err != nil {
			return err
		}
		s.only = target.Place.String()
		v := &vault{Name: cmp.Or(strings.TrimPrefix(path.Base(filepath.ToSlash(address)), "@"), "vault"), Place: s.only, address: address}
		s.vaults = []*vault{v}
		return s.use(s.ctx, v, func(*access.Vault) error { return nil })
	}
	file, err := s.session.Config()
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(file.Vaults) == 0 {
		return hint.With(errors.New("there is no vault to show"), "name one, as in quire ui /mnt/usb/vault, or start with: quire setup")
	} else if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(file.Vaults)) {
		s.vaults = append(s.vaults, &vault{Name: name, Place: placeOf(file.Vaults[name]), address: "@" + name})
	}
	return nil
}

// placeOf is "" for a location that cannot be read, which may hold a secret.
func placeOf(v config.Vault) string {
	place, _ := location.Parse(v.Location)
	return place.String()
}

func (s *server) connect(v *vault) *connection {
	ctx, cancel := context.WithCancel(s.ctx)
	c, session := &connection{ready: make(chan struct{}), close: cancel}, s.session
	s.working.Go(func() {
		err := session.WithVault(ctx, v.address, sync.Open, func(open *access.Vault) error {
			s.passphrases.Store(open.ID(), open.Passphrase.Text)
			c.open = open
			close(c.ready)
			<-ctx.Done()
			return nil
		})
		if c.open == nil {
			c.err = err
			close(c.ready)
		}
	})
	return c
}

// use runs work with the open vault. After a failure the next use opens it anew, as a disk that
// was unplugged needs.
func (s *server) use(ctx context.Context, v *vault, work func(*access.Vault) error) (err error) {
	v.mu.Lock()
	if v.current == nil {
		v.current = s.connect(v)
	}
	c := v.current
	if c.users++; c.idle != nil {
		c.idle.Stop()
	}
	v.mu.Unlock()
	defer func() {
		v.release(c, err != nil && ctx.Err() == nil && statusOf(err) != http.StatusNotFound && statusOf(err) != http.StatusBadRequest)
	}()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-c.ready:
	}
	if c.err != nil {
		return c.err
	}
	return work(c.open)
}

func (v *vault) release(c *connection, broken bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if broken && v.current == c {
		v.current = nil
	}
	switch c.users--; {
	case c.users > 0:
	case v.current != c:
		c.close()
	default:
		c.idle = time.AfterFunc(idleAfter, func() {
			v.mu.Lock()
			defer v.mu.Unlock()
			if c.users == 0 && v.current == c {
				v.current = nil
				c.close()
			}
		})
	}
}

// withView gives work a view of its own, so that it sees the newest backup.
func (s *server) withView(ctx context.Context, v *vault, work func(*access.Vault, *sync.View) error) error {
	return s.use(ctx, v, func(open *access.Vault) error {
		view, err := open.View(ctx)
		if err != nil {
			return err
		}
		defer view.Close()
		return work(open, view)
	})
}

func (s *server) viewing(answer func(*request) error) func(*request) error {
	return func(r *request) error {
		return s.withView(r.ctx, r.vault, func(open *access.Vault, view *sync.View) error {
			r.open, r.view = open, view
			return answer(r)
		})
	}
}

func isLocked(err error) bool {
	return errors.Is(err, terminal.ErrAbsent) || errors.Is(err, sync.ErrWrongPassphrase)
}

// unlock takes a passphrase, and keeps it in memory if it opens the vault.
func (s *server) unlock(r *request) error {
	typed, session := r.http.PostFormValue("passphrase"), s.session
	session.Known = func(string) string { return typed }
	err := session.WithVault(r.ctx, r.vault.address, sync.Open, func(open *access.Vault) error {
		s.passphrases.Store(open.ID(), open.Passphrase.Text)
		return nil
	})
	if err == nil {
		redirect(r.w, r.place.Link("files"))
	}
	return err
}
