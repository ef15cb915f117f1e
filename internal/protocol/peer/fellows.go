package peer

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

// Clients of one host share no data, and one that is in mid-backup has nobody to ask.
// So they take the host's word for each other's keys, unless their own trust lists object.

// maxFellows is how many a relay lets a session have.
const maxFellows = 64

func (s *self) objection(p identity.Public) (identity.Standing, error) {
	state, err := s.Store.Load()
	if err != nil {
		return identity.Unknown, err
	}
	if standing := state.Standing(p); standing != identity.Unknown {
		return standing, distrust(p, standing)
	}
	return identity.Unknown, nil
}

// meetFellows exchanges keys and signatures with every other member who is online.
func (j *joining) meetFellows(ctx context.Context) error {
	if len(j.welcome.Members) > maxFellows {
		return fmt.Errorf("the host names %d members, and a session has at most %d", len(j.welcome.Members), maxFellows)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(16)
	for _, f := range j.welcome.Members {
		group.Go(func() error {
			switch err := j.meet(ctx, f); {
			case errors.Is(err, relay.ErrSilent):
				return hint.With(fmt.Errorf("cannot join: the member %s gave %w", label(f.ID), err), "try again once that machine is awake, or has dropped out of the session")
			case err != nil && !errors.Is(err, relay.ErrOffline):
				return fmt.Errorf("cannot join: meeting the member %s: %w", label(f.ID), err)
			}
			return nil
		})
	}
	return group.Wait()
}

func (j *joining) meet(ctx context.Context, f fellow) error {
	pipe, err := j.dial(ctx, f.Instance)
	if err != nil {
		return err
	}
	defer pipe.Close()
	defer context.AfterFunc(ctx, func() { _ = pipe.Close() })()
	c, err := j.self.secure(ctx, pipe, true, func(p identity.Public) error {
		if p.Fingerprint != f.Fingerprint {
			return refusal("use another relay", "WARNING: its key is not the one that the host knows")
		}
		_, err := j.self.objection(p)
		return err
	})
	if err != nil {
		return err
	}
	if err := c.send(introduction{j.instance, j.welcome.Admission}); err != nil {
		return err
	}
	if err := c.receive(&struct{}{}); err != nil {
		return err
	}
	return c.exchangeSignatures(meeting{j.Address.Session, j.instance, f.Instance})
}

// attend answers later joiners for as long as the Client lives. A backup does not depend on it.
func (c *Client) attend(pass relay.Pass, addressKey ed25519.PublicKey, sessionKey []byte) {
	card, err := sealCard(sessionKey, c.instance, c.self.card(nil))
	if err != nil {
		return
	}
	_ = c.relay.Listen(c.life, relay.Listening{
		Key: c.key, Pass: pass, Card: card,
		Answer: func(pipe net.Conn) { _ = c.greet(pipe, addressKey) }, // the joiner reports a failure
		Status: func(error) bool { return true },
	})
}

func (c *Client) greet(pipe net.Conn, addressKey ed25519.PublicKey) error {
	ch, err := c.self.secure(c.life, pipe, false, nil)
	if err != nil {
		return err
	}
	var intro introduction
	if err := ch.receive(&intro); err != nil {
		return err
	}
	if !ed25519.Verify(addressKey, admission(intro.Instance, ch.them.Fingerprint), intro.Admission) {
		err := refusal("", "the host has not admitted that key")
		return ch.refuse(err, err)
	}
	if standing, err := c.self.objection(ch.them); err != nil {
		return ch.refuse(distrusted(ch.them, standing), err)
	}
	if err := ch.send(struct{}{}); err != nil {
		return err
	}
	return ch.exchangeSignatures(meeting{c.Address.Session, intro.Instance, c.instance})
}
