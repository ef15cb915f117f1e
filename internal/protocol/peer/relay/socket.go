package relay

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"sync"

	"github.com/coder/websocket"

	"github.com/quire-backup/quire/internal/base/bufpool"
)

// socket is a WebSocket and, if its writes are to be gathered, the connection under it.
type socket struct {
	*websocket.Conn
	raw *corkedConn
}

// send writes a frame in one system call. Left alone, the library masks it 4 KiB at a
// time, and TLS writes each record by itself.
func (s socket) send(data []byte) error {
	// The calls are ended by hanging up, which is cheaper than a context for each.
	write := func() error { return s.Write(context.Background(), websocket.MessageBinary, data) }
	if s.raw == nil {
		return write()
	}
	return s.raw.corked(len(data), write)
}

type corkedConn struct {
	net.Conn

	mu sync.Mutex
	// held is nil except while a frame is being written.
	held []byte
}

func (c *corkedConn) Write(b []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held == nil {
		return c.Conn.Write(b)
	}
	c.held = append(c.held, b...)
	return len(b), nil
}

func (c *corkedConn) corked(size int, write func() error) error {
	const headers = 1 << 10
	c.mu.Lock()
	c.held = bufpool.Get(size + headers)[:0]
	c.mu.Unlock()
	err := write()
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		_, err = c.Conn.Write(c.held)
	}
	bufpool.Put(c.held)
	c.held = nil
	return err
}

// corkingListener goes under TLS.
type corkingListener struct{ net.Listener }

func (l corkingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &corkedConn{Conn: conn}, nil
}

type rawKey struct{}

// withRaw is a server's ConnContext, for accept.
func withRaw(ctx context.Context, conn net.Conn) context.Context {
	if sealed, ok := conn.(*tls.Conn); ok {
		return context.WithValue(ctx, rawKey{}, sealed.NetConn())
	}
	return ctx
}

func accept(w http.ResponseWriter, r *http.Request) (socket, error) {
	ws, err := websocket.Accept(w, r, nil)
	raw, _ := r.Context().Value(rawKey{}).(*corkedConn)
	return socket{ws, raw}, err
}
