package objectservice

import (
	"context"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"time"
)

// Requests share one connection by HTTP/2, which needs no TLS of its own here.
func plainHTTP2() *http.Protocols {
	var p http.Protocols
	p.SetUnencryptedHTTP2(true)
	return &p
}

func http2Config() *http.HTTP2Config {
	return &http.HTTP2Config{
		MaxConcurrentStreams: 512,
		MaxReadFrameSize:     256 << 10,
		// Just under the most that net/http takes; a window bounds memory, and speed over a long link.
		MaxReceiveBufferPerConnection: 4<<20 - 1,
		MaxReceiveBufferPerStream:     4<<20 - 1,
		SendPingTimeout:               20 * time.Second,
		// A ping queues behind data, which on a slow link takes a while.
		PingTimeout:      90 * time.Second,
		WriteByteTimeout: 2 * time.Minute,
	}
}

// watchedConn reports its closing, and hides a *tls.Conn from net/http.
type watchedConn struct {
	net.Conn
	closed func()
}

func (c watchedConn) Close() error {
	defer c.closed()
	return c.Conn.Close()
}

// ServeConn answers a Transport's requests on conn until it breaks or ctx ends, and closes it.
// Each request's context is derived from ctx.
func ServeConn(ctx context.Context, conn net.Conn, handler http.Handler) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var running sync.RWMutex
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !running.TryRLock() {
				panic(http.ErrAbortHandler)
			}
			defer running.RUnlock()
			if ctx.Err() != nil {
				panic(http.ErrAbortHandler)
			}
			handler.ServeHTTP(w, r)
		}),
		Protocols: plainHTTP2(), HTTP2: http2Config(),
		ReadHeaderTimeout: 30 * time.Second, IdleTimeout: 15 * time.Minute, MaxHeaderBytes: 64 << 10,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ErrorLog:    log.New(io.Discard, "", 0),
	}
	listener := &oneConn{done: ctx.Done(), addr: conn.LocalAddr(), conn: watchedConn{conn, cancel}}
	_ = server.Serve(listener) // it always ends with the listener's error
	_ = conn.Close()
	running.Lock() // so that the caller may close what the handler uses
	defer running.Unlock()
}

// oneConn is a listener that yields one connection.
type oneConn struct {
	conn net.Conn
	addr net.Addr
	done <-chan struct{}
}

func (l *oneConn) Accept() (net.Conn, error) {
	if conn := l.conn; conn != nil {
		l.conn = nil
		return conn, nil
	}
	<-l.done
	return nil, net.ErrClosed
}

func (l *oneConn) Close() error   { return nil }
func (l *oneConn) Addr() net.Addr { return l.addr }

// Transport is an http.RoundTripper over one connection to ServeConn, which it dials when
// first needed and again whenever it has broken.
type Transport struct {
	http   *http.Transport
	life   context.Context
	cancel context.CancelFunc

	mu      sync.Mutex
	current *dialling
}

// dialling is one attempt to connect, shared by the requests that wait for it.
type dialling struct {
	done  chan struct{}
	ended time.Time
	conn  *http.ClientConn
	err   error
}

// NewTransport gets its connections from dial, which must bound its own waiting and mark
// a refusal as Final. The context given to dial ends with Close.
func NewTransport(dial func(context.Context) (net.Conn, error)) *Transport {
	t := &Transport{}
	t.life, t.cancel = context.WithCancel(context.Background())
	t.http = &http.Transport{
		Protocols: plainHTTP2(), HTTP2: http2Config(),
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			conn, err := dial(t.life)
			if err != nil {
				return nil, err
			}
			return watchedConn{conn, func() {}}, nil
		},
	}
	// Downloads that nobody reads yet must not use up the window of those that are read.
	t.http.HTTP2.MaxReceiveBufferPerConnection = 0
	return t
}

// spent reports whether it is time for a new attempt. A failure stands for a moment, so
// that hundreds of waiting requests do not become hundreds of dials.
func (d *dialling) spent() bool {
	select {
	case <-d.done:
	default:
		return false
	}
	if d.err == nil {
		return d.conn.Err() != nil
	}
	if _, refused := errors.AsType[final](d.err); refused {
		return time.Since(d.ended) > 10*time.Second
	}
	return time.Since(d.ended) > 250*time.Millisecond
}

// RoundTrip implements http.RoundTripper.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	t.mu.Lock()
	if t.life.Err() != nil {
		t.mu.Unlock()
		return nil, Final(net.ErrClosed)
	}
	if t.current == nil || t.current.spent() {
		d := &dialling{done: make(chan struct{})}
		t.current = d
		go func() {
			defer close(d.done)
			d.conn, d.err = t.http.NewClientConn(t.life, "http", "objects:80")
			d.ended = time.Now()
		}()
	}
	d := t.current
	t.mu.Unlock()
	select {
	case <-req.Context().Done():
		return nil, req.Context().Err()
	case <-d.done:
	}
	if d.err != nil {
		return nil, d.err
	}
	return d.conn.RoundTrip(req)
}

// Close ends the connection, and any dial.
func (t *Transport) Close() error {
	t.mu.Lock()
	t.cancel()
	d := t.current
	t.mu.Unlock()
	if d != nil {
		if <-d.done; d.err == nil {
			_ = d.conn.Close() // it may have broken already
		}
	}
	return nil
}
