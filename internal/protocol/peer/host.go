package peer

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

// ErrNoRelay is a directory that is hosted for the first time, with no relay named.
var ErrNoRelay = errors.New("hosting needs a relay")

// HostOptions says what to offer, and where.
type HostOptions struct {
	// A term of the Offer that is zero defaults to the one that Dir was last hosted with,
	// unless NoQuota or MayDelete lifts it.
	Offer
	NoQuota, MayDelete bool
	Dir                string
	// Relay and Password default to those that Dir was last hosted with.
	// A first password is generated.
	Relay, Password string
	// NewPassword generates another.
	NewPassword bool
	// Report hears what happens, from several goroutines. It may be nil.
	Report func(Event)
}

// EventKind is what an Event tells.
type EventKind string

// The kinds of Event.
const (
	Online  EventKind = "online"  // at the relay, for the first time or again
	Offline EventKind = "offline" // and trying to get back
	Joined  EventKind = "joined"
	Refused EventKind = "refused"
)

// Event is something that a host's owner may want to know.
type Event struct {
	Kind   EventKind
	Client identity.Peer
	Err    error
}

// Host offers a directory in a session.
type Host struct {
	Address Address
	// GeneratedPassword is empty if the owner chose the password.
	GeneratedPassword string
	// Identity is what clients must trust.
	Identity identity.Public

	opt      HostOptions
	self     *self
	relay    *relay.Client
	session  identity.Hosted
	proven   bool // the relay has worked before
	instance string
	asking   sync.Mutex

	mu        sync.Mutex
	guesses   map[identity.Fingerprint]*rate.Limiter
	connected map[*channel]fellow
	storage   map[identity.Fingerprint]*storage
}

// NewHost finds the session that the directory had, or makes one.
func NewHost(m Machine, opt HostOptions) (*Host, error) {
	self, err := m.unseal()
	if err != nil {
		return nil, err
	}
	if opt.Report == nil {
		opt.Report = func(Event) {}
	}
	h := &Host{
		opt: opt, self: self, Identity: self.Public, instance: rand.Text(),
		guesses: map[identity.Fingerprint]*rate.Limiter{}, connected: map[*channel]fellow{}, storage: map[identity.Fingerprint]*storage{},
	}
	if err := m.Store.Update(h.loadSession); err != nil {
		return nil, err
	}
	h.Address = Address{SessionOf(h.session), DefaultVault, h.relay.URL}
	if h.session.Generated {
		h.GeneratedPassword = h.session.Password
	}
	return h, nil
}

// Offer is the terms in force.
func (h *Host) Offer() Offer { return h.opt.Offer }

// SessionOf is the id of a hosted session.
func SessionOf(h identity.Hosted) string {
	return relay.Address(h.AddressKey.Public().(ed25519.PublicKey))
}

// hostedAs returns the name under which dir has been hosted, which may be another way to it.
func hostedAs(state *identity.State, dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	_, known := state.Hosted[dir]
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist) && known:
		return "", hint.With(fmt.Errorf("%s was hosted before and is gone now", dir), "is the disk mounted? To start again there, create the directory")
	case errors.Is(err, fs.ErrNotExist):
		return dir, nil
	case err != nil:
		return "", err
	case !info.IsDir():
		return "", fmt.Errorf("%s is not a directory", dir)
	}
	for other := range state.Hosted {
		if otherInfo, err := os.Stat(other); !known && err == nil && os.SameFile(info, otherInfo) {
			return other, nil
		}
	}
	return dir, nil
}

func (h *Host) loadSession(state *identity.State) (err error) {
	if h.opt.Dir, err = hostedAs(state, h.opt.Dir); err != nil {
		return err
	}
	s := state.Hosted[h.opt.Dir]
	address := cmp.Or(h.opt.Relay, s.Relay)
	if address == "" {
		return hint.With(ErrNoRelay, "add --relay URL; start one with: quire relay")
	}
	if h.relay, err = relayClient(address, h.self.RelayCA); err != nil {
		return err
	}
	h.proven = s.Relay == h.relay.URL
	if s.AddressKey == nil {
		if _, s.AddressKey, err = ed25519.GenerateKey(nil); err != nil {
			return err
		}
	}
	before := s.Password
	if chosen := cleanPassword(h.opt.Password); chosen != "" {
		s.Password, s.Generated = chosen, false
	} else if before == "" || h.opt.NewPassword {
		s.Password, s.Generated = newPassword(), true
	}
	if s.Password != before { // so that whoever had the old password reads no more cards
		s.SessionKey = make([]byte, 32)
		_, _ = rand.Read(s.SessionKey) // it cannot fail
	}
	if h.opt.Quota > 0 || h.opt.NoQuota {
		s.Quota = h.opt.Quota
	}
	s.AppendOnly = h.opt.AppendOnly || s.AppendOnly && !h.opt.MayDelete
	h.opt.Quota, h.opt.AppendOnly = s.Quota, s.AppendOnly
	h.session, state.Hosted[h.opt.Dir] = s, s
	return os.MkdirAll(h.opt.Dir, 0o700)
}

// Run serves until ctx ends. It outlasts any outage of a relay that has worked before,
// as at boot; one that has never worked is more likely a mistake, and gets a few seconds.
func (h *Host) Run(ctx context.Context) error {
	defer h.closeStorage()
	card, err := sealCard(h.session.SessionKey, h.Address.Session, h.self.card(&h.opt.Offer))
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	began, complained := time.Now(), false
	status := func(err error) bool {
		switch {
		case err == nil:
			h.proven, complained = true, false
			if err := h.rememberRelay(); err != nil {
				cancel(err)
			}
			h.opt.Report(Event{Kind: Online})
		case !h.proven:
			return !errors.Is(err, relay.ErrNotRelay) && time.Since(began) < 5*time.Second
		case !complained:
			complained = true
			h.opt.Report(Event{Kind: Offline, Err: err})
		}
		return true
	}
	err = h.relay.Listen(ctx, relay.Listening{
		Key: h.session.AddressKey, Pass: relay.NewPass(h.session.AddressKey, h.Address.Session), Card: card,
		Answer: func(pipe net.Conn) { h.answer(ctx, pipe) }, Status: status,
	})
	if errors.Is(err, relay.ErrReplaced) {
		return fmt.Errorf("another `quire peer host` has taken over %s: %w", h.opt.Dir, err)
	}
	return cmp.Or(context.Cause(ctx), err)
}

func (h *Host) rememberRelay() error {
	return h.self.Store.Note(func(state *identity.State) {
		if s, ok := state.Hosted[h.opt.Dir]; ok {
			s.Relay = h.relay.URL
			state.Hosted[h.opt.Dir] = s
		}
	})
}
