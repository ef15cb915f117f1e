package peer

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

// JoinOptions says how to get into a session.
type JoinOptions struct {
	// Password overrides the one that an earlier join saved.
	Password string
	// AskPassword is called if there is no other. It may be nil.
	AskPassword func(context.Context) (string, error)
	// Afresh meets the other members again, and asks for the password if it can,
	// even if this machine has joined before.
	Afresh bool
	// Wait is how long the first connection waits for a relay or a host that is down.
	// The default, 8 s, covers a host's return to a restarted relay.
	Wait time.Duration
}

// Client is one run's membership of a session.
type Client struct {
	// Address has its relay filled in.
	Address Address
	// Host is the host's card when the Client joined.
	Host Card

	self     *self
	relay    *relay.Client
	key      ed25519.PrivateKey
	instance string
	password string

	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup
	first   chan net.Conn
}

// Join connects to a session's host, and saves what it takes to do so again unattended.
func Join(ctx context.Context, m Machine, a Address, opt JoinOptions) (*Client, error) {
	self, err := m.unseal()
	if err != nil {
		return nil, err
	}
	state, err := m.Store.Load()
	if err != nil {
		return nil, err
	}
	saved, known := state.Joined[a.Session]
	if a.Relay = cmp.Or(a.Relay, saved.Relay); a.Relay == "" {
		return nil, hint.With(errors.New("the address does not say which relay to use"), "add ?relay=URL, as `quire peer host` prints it")
	}
	c := &Client{Address: a, self: self, password: cleanPassword(opt.Password), first: make(chan net.Conn, 1)}
	if c.relay, err = relayClient(a.Relay, m.RelayCA); err != nil {
		return nil, err
	}
	c.Address.Relay = c.relay.URL
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	c.key, c.instance = key, relay.Address(public)
	j := &joining{Client: c, confirm: m.Confirm, askPassword: opt.AskPassword, meetMembers: opt.Afresh || !known}
	if c.password == "" && (!opt.Afresh || opt.AskPassword == nil) {
		c.password = saved.Password
	}
	c.life, c.end = context.WithCancel(context.WithoutCancel(ctx))
	conn, err := j.persist(ctx, cmp.Or(opt.Wait, 8*time.Second))
	if err != nil {
		c.end()
		return nil, err
	}
	c.Host = j.welcome.Host
	c.first <- conn
	c.workers.Go(func() { c.attend(j.welcome.Pass, j.addressKey, j.sessionKey) })
	return c, nil
}

// retryable reports whether a failed connection may work if it is tried again.
func retryable(err error) bool {
	_, ok := errors.AsType[outage](err)
	return ok || errors.Is(err, errBroken)
}

// outage is a relay or a host that cannot be reached now.
type outage struct{ error }

func (o outage) Unwrap() error { return o.error }

func (j *joining) persist(ctx context.Context, wait time.Duration) (net.Conn, error) {
	deadline := time.Now().Add(wait)
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		conn, err := j.connect(ctx)
		if ctx.Err() != nil && err != nil {
			return nil, ctx.Err()
		}
		if !retryable(err) || time.Now().After(deadline) {
			return conn, err
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

// dial opens a pipe to a member of the session.
func (c *Client) dial(ctx context.Context, address string) (net.Conn, error) {
	limited, cancel := context.WithTimeout(ctx, c.self.Patience)
	defer cancel()
	pipe, err := c.relay.Dial(limited, c.Address.Session, address)
	switch {
	case err == nil:
		return pipe, nil
	case errors.Is(err, relay.ErrNotRelay):
		return nil, err
	case errors.Is(err, relay.ErrSilent), limited.Err() != nil && ctx.Err() == nil:
		return nil, c.self.silence()
	}
	return nil, outage{err}
}

// redial is how the object client gets each connection.
func (c *Client) redial(ctx context.Context) (net.Conn, error) {
	select {
	case conn := <-c.first:
		return conn, nil
	default:
	}
	conn, err := (&joining{Client: c}).connect(ctx)
	// A proxy may answer anything while the relay behind it restarts.
	if err != nil && !retryable(err) && !errors.Is(err, relay.ErrSilent) && !errors.Is(err, relay.ErrNotRelay) {
		return nil, objectservice.Final(err)
	}
	return conn, err
}

// Vault is the storage that the address names. Closing it closes the Client.
// A patience of zero is the object client's default.
func (c *Client) Vault(patience time.Duration) *objectservice.Client {
	transport := vaultTransport{objectservice.NewTransport(c.redial), c}
	return objectservice.NewClient(transport, objectservice.ClientOptions{URL: "http://peer" + vaultRoute + c.Address.Vault, Patience: patience})
}

type vaultTransport struct {
	*objectservice.Transport
	client *Client
}

func (t vaultTransport) Close() error { return errors.Join(t.Transport.Close(), t.client.Close()) }

// Close leaves the session until the next Join.
func (c *Client) Close() error {
	select {
	case conn := <-c.first:
		_ = conn.Close() // nothing was sent on it
	default:
	}
	c.end()
	c.workers.Wait()
	return nil
}

// watched closes conn if this machine revokes the host.
func (c *Client) watched(conn net.Conn, host identity.Public) net.Conn {
	ctx, stop := context.WithCancel(c.life)
	c.workers.Go(func() {
		c.self.closeWhen(ctx, conn, func(state *identity.State) bool { return state.Standing(host) != identity.Trusted })
	})
	return watchedConn{conn, stop}
}

type watchedConn struct {
	net.Conn
	stop func()
}

func (w watchedConn) Close() error {
	w.stop()
	return w.Conn.Close()
}

func (c *Client) aboutHost(err error) error {
	switch {
	case errors.Is(err, relay.ErrOffline):
		return outage{hint.With(fmt.Errorf("the host of session %s is %w at %s", c.Address.Session, relay.ErrOffline, c.relay.URL),
			"is `quire peer host` running there, with the same relay?")}
	case errors.Is(err, relay.ErrSilent):
		return hint.With(fmt.Errorf("the host of session %s gave %w", c.Address.Session, err), "it may be asleep, or the relay may be dropping its messages")
	}
	return err
}
