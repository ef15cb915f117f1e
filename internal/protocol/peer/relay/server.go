package relay

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
)

// The limits of a relay that is not told otherwise.
const (
	DefaultSessions    = 1000
	DefaultConnections = 4000
	DefaultIdle        = 2 * time.Minute
)

// Options bounds a relay. The zero value has the defaults, and no TLS.
type Options struct {
	Sessions    int
	Connections int
	// Idle is how long a connection may carry nothing.
	Idle time.Duration
	// Certificate makes the relay speak HTTPS.
	Certificate *Certificate
}

type server struct {
	Options
	connections atomic.Int64
	frames      sync.Pool

	mu       sync.Mutex
	sessions map[string]map[string]*listener
	pipes    map[string]int // by session
	calls    map[string]chan<- socket
}

// listener is a member who is online.
type listener struct {
	control
	card []byte
	gone <-chan struct{}
}

// Serve runs a relay on l until ctx ends.
func Serve(ctx context.Context, l net.Listener, opt Options) error {
	opt.Sessions = cmp.Or(opt.Sessions, DefaultSessions)
	opt.Connections = cmp.Or(opt.Connections, DefaultConnections)
	opt.Idle = cmp.Or(opt.Idle, DefaultIdle)
	s := &server{
		Options: opt, sessions: map[string]map[string]*listener{},
		pipes: map[string]int{}, calls: map[string]chan<- socket{},
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", s.health)
	mux.HandleFunc("GET /v1/listen", s.bounded(s.listen))
	mux.HandleFunc("GET /v1/sessions/{session}", s.bounded(s.members))
	mux.HandleFunc("GET /v1/sessions/{session}/{address}", s.bounded(s.dial))
	mux.HandleFunc("GET /v1/answer/{call}", s.bounded(s.answer))

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	patience := min(opt.Idle, 10*time.Second)
	web := &http.Server{
		Handler: mux, MaxHeaderBytes: 8 << 10,
		ReadHeaderTimeout: patience, IdleTimeout: patience,
		ReadTimeout: 2 * AnswerTime, WriteTimeout: 2 * AnswerTime, // until a connection becomes a WebSocket
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnContext: withRaw,
		ErrorLog:    log.New(io.Discard, "", 0), // or any passer-by could fill the log
	}
	// A few connections over the limit are let in, to be told that the relay is full.
	l = countingListener{l, &s.connections, int64(opt.Connections) + 32}
	if opt.Certificate != nil {
		l = tls.NewListener(corkingListener{l}, &tls.Config{GetCertificate: opt.Certificate.current, MinVersion: tls.VersionTLS12})
	}
	context.AfterFunc(ctx, func() { _ = web.Close() })
	if err := web.Serve(l); ctx.Err() == nil {
		return err
	}
	return nil
}

func refuse(w http.ResponseWriter, status int, problem error) {
	w.Header().Set(problemHeader, problem.Error())
	w.Header().Set("Connection", "close")
	http.Error(w, problem.Error(), status)
}

func (s *server) bounded(handle http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if s.connections.Load() > int64(s.Connections) {
			refuse(w, http.StatusServiceUnavailable, ErrFull)
			return
		}
		handle(w, r)
	}
}

func replyJSON(w http.ResponseWriter, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(value) // a caller that has gone cannot be told
}

func (s *server) health(w http.ResponseWriter, _ *http.Request) {
	s.mu.Lock()
	sessions := len(s.sessions)
	s.mu.Unlock()
	replyJSON(w, map[string]any{"status": "ok", "sessions": sessions, "connections": s.connections.Load()})
}

func (s *server) members(w http.ResponseWriter, r *http.Request) {
	members := []Member{}
	s.mu.Lock()
	for address, l := range s.sessions[r.PathValue("session")] {
		members = append(members, Member{address, l.card})
	}
	s.mu.Unlock()
	replyJSON(w, members)
}

func (s *server) listen(w http.ResponseWriter, r *http.Request) {
	ws, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer hangUp(ws)
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	c, challenge := newControl(ws, min(s.Idle, 10*time.Second)), rand.Text()
	var claim claim
	if c.send(ctx, notice{Challenge: challenge}) != nil || c.receive(ctx, &claim) != nil {
		return
	}
	if !claim.valid(challenge) {
		_ = ws.Close(statusRefused, "")
		return
	}
	c.limit = s.Idle
	leave, ok := s.enter(Address(claim.Pass.SessionKey), Address(claim.Key), &listener{c, claim.Card, ctx.Done()})
	if !ok {
		_ = ws.Close(statusFull, "")
		return
	}
	defer leave()
	err = c.send(ctx, notice{HeartbeatMS: max(s.Idle.Milliseconds()/6, 1)})
	for err == nil {
		if err = c.receive(ctx, &notice{}); err == nil {
			err = c.send(ctx, notice{})
		}
	}
}

// enter puts l in place of any listener at its address. The newer one wins because the
// older may be a dead connection, left by a machine that has changed networks.
func (s *server) enter(session, address string, l *listener) (leave func(), ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	members := s.sessions[session]
	switch old := members[address]; {
	case old != nil:
		go func() { _ = old.ws.Close(statusReplaced, "") }()
	case members == nil && len(s.sessions) >= s.Sessions, len(members) >= maxMembers && address != session:
		return nil, false
	case members == nil:
		members = map[string]*listener{}
		s.sessions[session] = members
	}
	members[address] = l
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if members[address] == l {
			if delete(members, address); len(members) == 0 {
				delete(s.sessions, session)
			}
		}
	}, true
}

// countingListener closes at once the connections that are over its limit.
type countingListener struct {
	net.Listener
	open  *atomic.Int64
	limit int64
}

func (l countingListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.open.Load() < l.limit {
			l.open.Add(1)
			return countedConn{conn, sync.OnceFunc(func() { l.open.Add(-1) })}, nil
		}
		_ = conn.Close()
	}
}

type countedConn struct {
	net.Conn
	release func()
}

func (c countedConn) Close() error {
	defer c.release()
	return c.Conn.Close()
}
