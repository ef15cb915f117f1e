package peer

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net"

	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

// joining is a client's side of one connection to the host. Every connection goes through
// all the steps, so a revocation or a new password takes effect at the next one.
type joining struct {
	*Client
	confirm     confirmFunc
	askPassword func(context.Context) (string, error)
	meetMembers bool

	addressKey ed25519.PublicKey
	sessionKey []byte
	welcome    welcome
}

func (j *joining) connect(ctx context.Context) (net.Conn, error) {
	pipe, err := j.dial(ctx, j.Address.Session)
	if err != nil {
		return nil, j.aboutHost(err)
	}
	defer context.AfterFunc(ctx, func() { _ = pipe.Close() })()
	c, err := j.steps(ctx, pipe)
	if err != nil {
		_ = pipe.Close()
		return nil, err
	}
	return j.watched(c.joined(), c.them), nil
}

func (j *joining) steps(ctx context.Context, pipe net.Conn) (*channel, error) {
	c, err := j.meetHost(ctx, pipe)
	if err != nil {
		return nil, j.aboutHost(err)
	}
	if j.meetMembers {
		if err := c.meanwhile(ctx, j.meetFellows); err != nil {
			return nil, c.refuse(err, err)
		}
	}
	if err := c.send(struct{}{}); err != nil {
		return nil, j.aboutHost(err)
	}
	if err := c.receive(&struct{}{}); err != nil {
		return nil, j.aboutHost(err)
	}
	return c, j.self.Store.Note(func(state *identity.State) {
		state.Met(c.them, j.welcome.Host.Name)
		state.Joined[j.Address.Session] = identity.Joined{Relay: j.relay.URL, Host: c.them.Fingerprint, SessionKey: j.sessionKey, Password: j.password}
	})
}

func (j *joining) meetHost(ctx context.Context, pipe net.Conn) (*channel, error) {
	state, err := j.self.Store.Load()
	if err != nil {
		return nil, err
	}
	session := j.Address.Session
	var standing identity.Standing
	c, err := j.self.secure(ctx, pipe, true, func(host identity.Public) error {
		standing = state.Standing(host)
		if saved, ok := state.Joined[session]; ok && standing == identity.Unknown && saved.Host != host.Fingerprint {
			standing = identity.Changed
		}
		if j.confirm == nil || standing == identity.Revoked {
			return distrust(host, standing)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	hostInstance, err := c.checkTrust(ctx, j.instance, standing, j.confirm)
	if err != nil {
		return nil, err
	}
	if err := j.checkOwnership(c); err != nil {
		return nil, err
	}
	if err := j.provePassword(ctx, c); err != nil {
		return nil, err
	}
	if j.sessionKey, err = j.self.unwrapKey(session, j.welcome.WrappedKey); err != nil {
		return nil, fmt.Errorf("%s sent a session key that cannot be unwrapped: %w", c.them.ID, err)
	}
	j.welcome.Host = Card{c.them.ID, label(j.welcome.Host.Name), j.welcome.Host.Offer}
	return c, c.exchangeSignatures(meeting{session, j.instance, hostInstance})
}

func (j *joining) checkOwnership(c *channel) error {
	var proof hostProof
	if err := c.receive(&proof); err != nil {
		return err
	}
	if len(proof.AddressKey) != ed25519.PublicKeySize || relay.Address(proof.AddressKey) != j.Address.Session ||
		!ed25519.Verify(proof.AddressKey, c.ownership(c.them.Fingerprint), proof.Signature) {
		return refusal(fmt.Sprintf("use another relay; if you did not mean to trust that key, run: quire peer revoke %s", c.them.Fingerprint),
			"WARNING: the relay led to %s, which is not the host of session %s", c.them.ID, j.Address.Session)
	}
	j.addressKey = proof.AddressKey
	return nil
}

func (j *joining) provePassword(ctx context.Context, c *channel) error {
	if j.password == "" && j.askPassword != nil {
		err := c.meanwhile(ctx, func(ctx context.Context) error {
			typed, err := j.askPassword(ctx)
			j.password = cleanPassword(typed)
			return err
		})
		if err != nil {
			return err
		}
	}
	if j.password == "" {
		return c.refuse(refusal("", "it has no password to give"),
			refusal("set QUIRE_PEER_PASSWORD, or run `quire peer join` at a terminal", "joining session %s needs its password", j.Address.Session))
	}
	if err := c.send(joinRequest{label(j.self.Name), c.passwordProof(j.password, j.Address.Session, j.self.Public)}); err != nil {
		return err
	}
	return c.receive(&j.welcome)
}
