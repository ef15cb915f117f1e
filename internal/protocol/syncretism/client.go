package syncretism

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

// Client talks to one server. It is safe for concurrent use.
type Client struct {
	address      string
	key          Key
	allowClassic bool
	// classic is set once the server has turned out to know nothing newer.
	classic atomic.Bool

	entropy wire.Entropy
	limits  *limits
}

// NewClient does not connect yet. With allowClassic, a server that refuses the ML-KEM
// handshake is offered the classic one, which has no forward secrecy.
func NewClient(address string, key Key, allowClassic bool) *Client {
	return &Client{address: address, key: key, allowClassic: allowClassic, entropy: wire.Fresh{}, limits: defaultLimits()}
}

func (c *Client) connect(ctx context.Context) (*wire.Conn, error) {
	if c.classic.Load() {
		return c.shakeHands(ctx, wire.Classic)
	}
	conn, err := c.shakeHands(ctx, wire.MLKEM)
	switch {
	case !errors.Is(err, wire.ErrWrongKey):
		return conn, err
	case !c.allowClassic:
		return nil, hint.With(c.refused("the keys differ, or it knows only the classic handshake"),
			"compare the key files; for an older server, pass --classic, or add &handshake=classic to the vault's URL")
	}
	letServerReap()
	conn, err = c.shakeHands(ctx, wire.Classic)
	if errors.Is(err, wire.ErrWrongKey) {
		return nil, hint.With(c.refused("the keys differ"), "compare the key files: both ends use the first 32 bytes")
	}
	c.classic.Store(err == nil)
	return conn, err
}

func (c *Client) refused(why string) error {
	return hint.Errorf(backend.ErrDenied, "%s refused the handshake: %s", c.address, why)
}

func (c *Client) shakeHands(ctx context.Context, h wire.Handshake) (*wire.Conn, error) {
	started := time.Now()
	socket, err := (&net.Dialer{Timeout: 3 * c.limits.handshake}).DialContext(ctx, "tcp", c.address)
	if err != nil {
		return nil, hint.With(fmt.Errorf("could not reach the Syncretism server: %w", err), "is it running, and listening on %s?", c.address)
	}
	roundTrip := time.Since(started)
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	_ = socket.SetDeadline(time.Now().Add(3 * c.limits.handshake)) // The handshake reports a dead socket.
	conn, err := wire.Connect(socket, c.key, h, c.entropy)
	// A classic server accepts a key in silence, and refuses one by hanging up. Without this
	// short wait, that could not be told from its refusing the request that comes next.
	if err == nil && h == wire.Classic && errors.Is(conn.Await(time.Second/5+2*roundTrip), wire.ErrClosed) {
		err = wire.ErrWrongKey
	}
	if err != nil {
		_ = socket.Close()
		return nil, cause(ctx, fmt.Errorf("no Syncretism handshake with %s: %w", c.address, err))
	}
	conn.Patience = c.limits.progress
	return conn, nil
}

// letServerReap pauses between two connections. If one of the original server's processes
// ends while another lives, the server spins and floods its log until that one ends too.
func letServerReap() { time.Sleep(50 * time.Millisecond) }

// cause prefers the end of ctx to the broken connection that it led to.
func cause(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}
