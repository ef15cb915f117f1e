// Package client is the client of protocol v3 and of Quire's extension to it.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/v3/info"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// attempts is how often the protocol tries a request, or an upload.
const attempts = 3

// Config says where to connect, and as whom.
type Config struct {
	// Address is the server's host:port.
	Address string
	// User is the name to register under if there is no file at MePath.
	User string
	// MePath is where me.info is, or will be written.
	MePath string
	// Refused, if set, is called for each error response.
	Refused func()
}

// Client is a registered user of one server. It makes one request at a time, and dials
// again only if its connection has ended.
type Client struct {
	cfg     Config
	me      info.Me
	session *session
}

// Connect reconnects if me.info exists, and otherwise registers and writes it.
func Connect(ctx context.Context, cfg Config) (*Client, error) {
	c := &Client{cfg: cfg}
	var err error
	switch c.me, err = info.ReadMe(cfg.MePath); {
	case err == nil:
		if err = c.loggedIn(ctx, func(*session) error { return nil }); err != nil {
			err = fmt.Errorf("cannot reconnect to %s as %q: %w", cfg.Address, c.me.User, err)
		}
	case errors.Is(err, fs.ErrNotExist):
		if err = c.register(ctx); err != nil {
			err = fmt.Errorf("cannot register with %s as %q: %w", cfg.Address, cfg.User, err)
		}
	}
	if err != nil {
		c.HangUp()
		return nil, c.advise(err)
	}
	return c, nil
}

// Me is the identity in use.
func (c *Client) Me() info.Me { return c.me }

// HangUp ends the connection. The next request makes a new one.
func (c *Client) HangUp() {
	if c.session != nil {
		_ = c.session.Close() // every request has had its answer, or has failed
		c.session = nil
	}
}

func (c *Client) advise(err error) error {
	const reissue = "the operator of a Quire server can make a new one with: quire v3 reissue ROOT USER"
	switch {
	case c.me.Key == nil && errors.Is(err, Refusal(wire.NameTaken)):
		return hint.With(err, "choose another name, or if this one is yours, put its me.info at %s; %s", c.cfg.MePath, reissue)
	case errors.Is(err, wire.ErrWrongKey):
		return hint.With(err, "put the current me.info at %s; %s", c.cfg.MePath, reissue)
	case errors.Is(err, Refusal(wire.Unknown)):
		return hint.With(err, "%s is from another server, or this one has lost its database; move the file aside to register again", c.cfg.MePath)
	}
	return err
}

// register keeps the id in a pending file until the server has the key too. Without it,
// an interruption between the two requests would leave the name taken and unusable.
func (c *Client) register(ctx context.Context) error {
	pending := c.cfg.MePath + ".pending"
	me, err := info.ReadMe(pending)
	sendKey := func(s *session) error { return s.sendKey(me) }
	if err != nil || me.User != c.cfg.User || c.once(ctx, sendKey) != nil {
		if me, err = c.claimName(ctx); err != nil {
			return err
		}
		if err := me.Write(pending); err != nil {
			return err
		}
		if err := c.retry(ctx, sendKey); err != nil {
			return err
		}
	}
	if err := me.Write(c.cfg.MePath); err != nil {
		return err
	}
	_ = os.Remove(pending) // it is never read while me.info exists
	c.me = me
	return nil
}

func (c *Client) claimName(ctx context.Context) (me info.Me, err error) {
	me.User = c.cfg.User
	if err := wire.CheckUserName(me.User); err != nil {
		return me, err
	}
	// A name can be claimed only once, so first see that the answer can be kept.
	trial, err := os.CreateTemp(filepath.Dir(c.cfg.MePath), ".me-*")
	if err != nil {
		return me, fmt.Errorf("cannot write %s: %w", c.cfg.MePath, err)
	}
	_, err = trial.Write(make([]byte, 1024))
	if err := errors.Join(err, trial.Close(), os.Remove(trial.Name())); err != nil {
		return me, fmt.Errorf("cannot write %s: %w", c.cfg.MePath, err)
	}
	if me.Key, err = wire.GenerateKey(); err != nil {
		return me, err
	}
	err = c.retry(ctx, func(s *session) (err error) {
		me.ID, err = s.register(me.User)
		return err
	})
	return me, err
}

// once runs work on the connection, and drops the connection unless it is still in step.
func (c *Client) once(ctx context.Context, work func(*session) error) (err error) {
	if c.session == nil {
		if c.session, err = dial(ctx, c.cfg.Address); err != nil {
			return err
		}
	}
	s := c.session
	err = s.during(ctx, func() error { return work(s) })
	refusal, refused := errors.AsType[Refusal](err)
	if refused {
		c.noteRefusal()
	}
	// After Unknown, one server sends an id that it has not declared.
	inStep := err == nil || errors.Is(err, errChecksum) || refused && refusal != Refusal(wire.Unknown)
	if !inStep {
		c.HangUp()
	}
	return err
}

func (c *Client) noteRefusal() {
	if c.cfg.Refused != nil {
		c.cfg.Refused()
	}
}

// spent is an error that has had its attempts already.
type spent struct{ error }

func (s spent) Unwrap() error { return s.error }

// retry gives work its attempts.
func (c *Client) retry(ctx context.Context, work func(*session) error) error {
	var first, last error
	for range attempts {
		err := c.once(ctx, work)
		_, local := errors.AsType[wire.SourceError](err)
		_, done := errors.AsType[spent](err)
		if err == nil || local || done || ctx.Err() != nil {
			return err
		}
		first, last = cmp.Or(first, err), err
	}
	// A server that refuses and hangs up, or crashes, shows the cause only the first time.
	if first.Error() != last.Error() {
		return fmt.Errorf("%d attempts failed: first %w; then %w", attempts, first, last)
	}
	return fmt.Errorf("%d attempts failed: %w", attempts, last)
}

// loggedIn is retry for work that needs a session key.
func (c *Client) loggedIn(ctx context.Context, work func(*session) error) error {
	return c.retry(ctx, func(s *session) error {
		if !s.loggedIn {
			if err := s.reconnect(c.me); err != nil {
				return err
			}
		}
		return work(s)
	})
}
