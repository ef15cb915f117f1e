package peer

import (
	"context"
	"crypto/ed25519"
	"crypto/hmac"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

// A trusted key gets a few guesses at the password, and then one a minute.
const (
	freeGuesses = 5
	guessEvery  = time.Minute
)

// answer is the host's side of one connection.
func (h *Host) answer(ctx context.Context, pipe net.Conn) {
	c, err := h.self.secure(ctx, pipe, false, nil)
	if err != nil {
		return // a passer-by, or a client that does not trust this host and says so itself
	}
	client := identity.Peer{Fingerprint: c.them.Fingerprint, ID: c.them.ID}
	instance, err := h.admit(ctx, c, &client)
	var s *storage
	if err == nil {
		if s, err = h.storageOf(ctx, c.them, client.Name); err != nil {
			err = c.refuse(fmt.Errorf("its storage cannot be opened: %w", err), err)
		}
	}
	if err != nil {
		if ctx.Err() == nil {
			h.opt.Report(Event{Refused, client, err})
		}
		return
	}
	defer h.release(s)
	defer h.list(c, instance)()
	if c.send(struct{}{}) != nil {
		return
	}
	h.opt.Report(Event{Kind: Joined, Client: client})

	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watching.Go(func() {
		h.self.closeWhen(ctx, pipe, func(state *identity.State) bool {
			return state.Standing(c.them) != identity.Trusted || state.Moves != s.moves
		})
	})
	objectservice.ServeConn(ctx, c.joined(), s)
}

// admit takes a joiner through the steps, and fills in its name.
func (h *Host) admit(ctx context.Context, c *channel, client *identity.Peer) (instance string, err error) {
	if instance, err = h.checkTrust(ctx, c); err != nil {
		return "", err
	}
	key, session := h.session.AddressKey, h.Address.Session
	if err := c.send(hostProof{key.Public().(ed25519.PublicKey), ed25519.Sign(key, c.ownership(h.self.Fingerprint))}); err != nil {
		return "", err
	}
	var request joinRequest
	if err := c.receive(&request); err != nil {
		return "", err
	}
	if err := h.checkPassword(c, request.PasswordProof); err != nil {
		return "", c.refuse(err, errors.New(err.Error())) // its hint is for the joiner
	}
	client.Name = label(request.Name)
	wrapped, err := wrapKey(c.them.Key, session, h.session.SessionKey)
	if err != nil {
		return "", err
	}
	err = c.send(welcome{
		Host: h.self.card(&h.opt.Offer), WrappedKey: wrapped, Members: h.fellows(c.them),
		Pass: relay.NewPass(key, instance), Admission: ed25519.Sign(key, admission(instance, c.them.Fingerprint)),
	})
	if err != nil {
		return "", err
	}
	if err := c.exchangeSignatures(meeting{session, instance, h.instance}); err != nil {
		return "", err
	}
	return instance, c.receive(&struct{}{})
}

func (h *Host) checkTrust(ctx context.Context, c *channel) (string, error) {
	state, err := h.self.Store.Load()
	if err != nil {
		return "", c.refuse(errors.New("it cannot read its trust list"), err)
	}
	standing, confirm := state.Standing(c.them), h.self.Confirm
	// With one question at a time, an answer cannot be taken for another's.
	if standing != identity.Trusted {
		if h.asking.TryLock() {
			defer h.asking.Unlock()
		} else {
			confirm = nil
		}
	}
	instance, err := c.checkTrust(ctx, h.instance, standing, confirm)
	if err == nil && !relay.IsAddress(instance) {
		err = errors.New("the joiner's instance id is malformed")
	}
	return instance, err
}

// checkPassword refuses even the right password when the guesses are used up, or the limit would slow nobody.
func (h *Host) checkPassword(c *channel, proof []byte) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	guesses := h.guesses[c.them.Fingerprint]
	if guesses == nil {
		guesses = rate.NewLimiter(rate.Every(guessEvery), freeGuesses)
		h.guesses[c.them.Fingerprint] = guesses
	}
	if guesses.Tokens() < 1 {
		return refusal("wait a minute, then try again", "too many wrong passwords")
	}
	if !hmac.Equal(proof, c.passwordProof(h.session.Password, h.Address.Session, c.them)) {
		guesses.Allow()
		return refusal("give the session's password, not the vault's passphrase, in QUIRE_PEER_PASSWORD or to `quire peer join`", "wrong session password")
	}
	return nil
}

// list counts a client as online until the function that it returns is called.
func (h *Host) list(c *channel, instance string) func() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.connected[c] = fellow{c.them.ID, c.them.Fingerprint, instance}
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.connected, c)
	}
}

func (h *Host) fellows(joiner identity.Public) []fellow {
	h.mu.Lock()
	defer h.mu.Unlock()
	var fellows []fellow
	for _, f := range h.connected {
		if f.Fingerprint != joiner.Fingerprint && len(fellows) < maxFellows {
			fellows = append(fellows, f)
		}
	}
	return fellows
}
