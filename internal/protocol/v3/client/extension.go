package client

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// Extended reports whether the server has Quire's extension, and hangs up.
func (c *Client) Extended(ctx context.Context) (extended bool, err error) {
	defer c.HangUp()
	dropped := false
	err = c.loggedIn(ctx, func(s *session) error {
		_, err := s.exchange(wire.Probe, nil, wire.ProbeAnswered)
		extended = err == nil
		_, refused := errors.AsType[Refusal](err)
		if extended || refused || errors.Is(err, os.ErrDeadlineExceeded) || dropped {
			return nil
		}
		// Some servers refuse by hanging up, but once could be the network's doing.
		dropped = true
		return err
	})
	return extended, err
}

// Vault returns the named vault on a server that has the extension.
func (c *Client) Vault(ctx context.Context, name string) (backend.Backend, error) {
	first, _, err := c.extend(ctx, name)
	if err != nil {
		return nil, fmt.Errorf("cannot open the vault %s on %s: %w", name, c.cfg.Address, err)
	}
	l := &link{client: c, vault: name, first: first, turns: make(chan struct{}, mostCarriers)}
	l.Transport = objectservice.NewTransport(l.dialTunnel)
	return objectservice.NewClient(l, objectservice.ClientOptions{Carrier: l.carry}), nil
}

// extend makes a connection on which both ends have proved that they hold the session
// key. With a vault it is that vault's tunnel, and with none it carries uploads.
func (c *Client) extend(ctx context.Context, vault string) (tunnel *wire.Tunnel, s *session, err error) {
	if s, err = dial(ctx, c.cfg.Address); err != nil {
		return nil, nil, err
	}
	err = s.during(ctx, func() error {
		if err := s.reconnect(c.me); err != nil {
			return err
		}
		nonce := make([]byte, wire.NonceSize)
		_, _ = rand.Read(nonce) // documented never to fail
		if tunnel, err = wire.NewTunnel(s.Conn, wire.Client, s.id, s.key, nonce); err != nil {
			return err
		}
		if err := s.request(wire.Extend, append([]byte{wire.ExtensionVersion}, nonce...)); err != nil {
			return err
		}
		if err := tunnel.Send([]byte(vault)); err != nil {
			return err
		}
		return readStatus(tunnel)
	})
	if err == nil {
		return tunnel, s, nil
	}
	_ = s.Close()
	if errors.Is(err, wire.ErrWrongKey) || errors.Is(err, Refusal(wire.Unknown)) {
		err = objectservice.Final(c.advise(hint.Errorf(backend.ErrDenied, "%w", err)))
	}
	return nil, nil, err
}

func readStatus(tunnel *wire.Tunnel) error {
	status, err := tunnel.Receive()
	switch {
	case err != nil:
		return err
	case len(status) == 0:
		return errors.New("the server sent an empty status")
	case status[0] == wire.StatusOK:
		return nil
	case status[0] == wire.StatusFull:
		return objectservice.Final(hint.Errorf(backend.ErrFull, "the server's disk is full"))
	}
	return objectservice.Final(fmt.Errorf("the server says: %s", objectservice.Printable(string(status[1:]))))
}

// mostCarriers bounds the connections that upload. Each has one upload in flight.
const mostCarriers = 32

// link joins the object service's client to a server: its requests go through one
// tunnel, and the bytes of its puts go as File requests on other connections.
type link struct {
	*objectservice.Transport
	client *Client
	vault  string
	turns  chan struct{}

	mu     sync.Mutex
	first  *wire.Tunnel // made by Vault, until the transport asks for it
	idle   []carrier
	closed bool
}

type carrier struct {
	*session
	tunnel *wire.Tunnel
}

func (l *link) dialTunnel(ctx context.Context) (net.Conn, error) {
	l.mu.Lock()
	tunnel := l.first
	l.first = nil
	l.mu.Unlock()
	if tunnel != nil {
		return tunnel, nil
	}
	tunnel, _, err := l.client.extend(ctx, l.vault)
	if err != nil {
		return nil, err
	}
	return tunnel, nil
}

// carry implements objectservice.Carrier. The ticket is the upload's file name.
func (l *link) carry(ctx context.Context, data []byte) (string, error) {
	select {
	case l.turns <- struct{}{}:
		defer func() { <-l.turns }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	ticket := rand.Text()
	for {
		c, reused, err := l.take(ctx)
		if err != nil {
			return "", err
		}
		answered := false
		err = c.during(ctx, func() (err error) {
			answered, err = c.deliver(ticket, data)
			return err
		})
		if err == nil {
			l.keep(c)
			return ticket, nil
		}
		_ = c.Close()
		// The server closes idle connections, so an old one's failure is no news.
		if answered || !reused || ctx.Err() != nil || errors.Is(err, os.ErrDeadlineExceeded) {
			return "", err
		}
	}
}

// deliver uploads data, and reports whether a failure is the server's own verdict.
func (c carrier) deliver(ticket string, data []byte) (answered bool, err error) {
	for range attempts {
		_, err = c.upload(ticket, bytes.NewReader(data), int64(len(data)))
		if errors.Is(err, Refusal(wire.Failure)) {
			// A Failure with no sealed reason after it means that the upload came damaged.
			if reason := readStatus(c.tunnel); reason != nil {
				err = reason
			}
			return true, err
		}
		if !errors.Is(err, errChecksum) {
			return false, err
		}
	}
	return true, objectservice.Final(fmt.Errorf("%d attempts failed: %w", attempts, err))
}

func (l *link) take(ctx context.Context) (c carrier, reused bool, err error) {
	l.mu.Lock()
	if n := len(l.idle); n > 0 {
		c, l.idle, reused = l.idle[n-1], l.idle[:n-1], true
	}
	l.mu.Unlock()
	if !reused {
		c.tunnel, c.session, err = l.client.extend(ctx, "")
	}
	return c, reused, err
}

func (l *link) keep(c carrier) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		_ = c.Close()
		return
	}
	l.idle = append(l.idle, c)
}

// Close ends every connection.
func (l *link) Close() error {
	err := l.Transport.Close()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.first != nil {
		_ = l.first.Close()
	}
	for _, c := range l.idle {
		_ = c.Close()
	}
	l.first, l.idle, l.closed = nil, nil, true
	return err
}
