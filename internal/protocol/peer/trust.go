package peer

import (
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/internal/protocol/peer/identity"
)

// hello opens the trust check.
type hello struct {
	// Instance names this run of the program. A client's is also its address at the relay.
	Instance string `json:"instance"`
	Trusts   bool   `json:"trusts"`
}

// distrust is why a key will not do without a person's word, or nil.
func distrust(p identity.Public, standing identity.Standing) error {
	advice := fmt.Sprintf("compare safety keys by running `quire peer join` and `quire peer host` at terminals; "+
		"or, if `quire peer id` on that machine prints the same fingerprint, run: quire peer trust %s", p.Fingerprint)
	switch standing {
	case identity.Trusted:
		return nil
	case identity.Revoked:
		return refusal(fmt.Sprintf("to undo that, run: quire peer trust %s", p.Fingerprint), "%s has been revoked on this machine", p.ID)
	case identity.Changed:
		return refusal(advice, "WARNING: %s does not have the key that was confirmed before; someone, perhaps the relay, may be posing as that peer", p.ID)
	}
	return refusal(advice, "this machine does not trust %s yet", p.ID)
}

// distrusted is distrust as the other end should hear it.
func distrusted(p identity.Public, standing identity.Standing) error {
	advice := fmt.Sprintf("ask the owner of the other machine to run: quire peer trust %s", p.Fingerprint)
	switch standing {
	case identity.Revoked:
		return refusal(advice, "it has revoked this machine (%s)", p.ID)
	case identity.Changed:
		return refusal(advice, "it knows this machine's id (%s) under a different key", p.ID)
	}
	return refusal(advice, "it does not trust this machine (%s) yet", p.ID)
}

// confirmFunc is Machine.Confirm.
type confirmFunc = func(context.Context, Contact) (bool, error)

// checkTrust is the first step of a join, and the same at both ends. It returns the other's
// instance once each trusts the other's key.
func (c *channel) checkTrust(ctx context.Context, instance string, standing identity.Standing, confirm confirmFunc) (string, error) {
	trusts := standing == identity.Trusted
	if !trusts && (confirm == nil || standing == identity.Revoked) {
		err := c.refuse(distrusted(c.them, standing), distrust(c.them, standing))
		_ = c.receive(&hello{}) // hanging up under its hello would hide the reason from it
		return "", err
	}
	var theirs hello
	if err := c.send(hello{instance, trusts}); err != nil {
		return "", err
	}
	if err := c.receive(&theirs); err != nil || trusts && theirs.Trusts {
		return theirs.Instance, err
	}

	// Each side says yes or refuses, and hears a refusal even while its own person is thinking.
	ctx, cancel := context.WithDeadline(ctx, c.began.Add(longestJoin))
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return c.receive(&struct{}{}) })
	group.Go(func() error {
		return c.decide(ctx, Contact{c.them, c.safetyKey(), !trusts, standing == identity.Changed}, confirm)
	})
	if err := group.Wait(); err != nil || trusts {
		return theirs.Instance, err
	}
	return theirs.Instance, c.self.Store.Update(func(state *identity.State) error {
		if state.Standing(c.them) == identity.Revoked {
			return distrust(c.them, identity.Revoked)
		}
		state.Trust(c.them.Fingerprint)
		return nil
	})
}

func (c *channel) decide(ctx context.Context, contact Contact, confirm confirmFunc) error {
	err := c.meanwhile(ctx, func(ctx context.Context) error {
		if confirm == nil {
			return nil
		}
		accepted, err := confirm(ctx, contact)
		if err == nil && contact.Ask && !accepted {
			err = refusal("if the safety keys differed, someone may be between you: try another relay", "the safety key of %s was not confirmed", contact.ID)
		}
		return err
	})
	if err != nil {
		return c.refuse(refusal("", "the safety key was not confirmed there"), err)
	}
	return c.send(struct{}{})
}
