package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/quire-backup/quire/internal/protocol/v3/state"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// session is one connection. An id proves nothing, so the session key and the uploads
// that await a verdict belong to the connection and not to the client.
type session struct {
	*Server
	conn net.Conn

	id   wire.ID
	user string // empty until there is a session key
	key  wire.SessionKey

	receiving *upload
	// ignoring is the last packet seen of a file that was refused and has more to come.
	ignoring wire.Packet
	received map[string]*upload
}

// request is a header and what is unread of its payload.
type request struct {
	wire.Header
	payload *payload
}

// payload tells a broken connection from a request that is merely wrong.
type payload struct {
	conn   io.Reader
	left   int64
	broken error
}

func (p *payload) Read(b []byte) (int, error) {
	if p.left == 0 {
		return 0, io.EOF
	}
	n, err := p.conn.Read(b[:min(int64(len(b)), p.left)])
	if p.left -= int64(n); err != nil {
		p.broken = fmt.Errorf("a request was cut short: %w", err)
	}
	return n, p.broken
}

// read returns a payload of least to most bytes.
func (r request) read(least, most uint32) ([]byte, error) {
	if r.Size < least || r.Size > most {
		return nil, fmt.Errorf("its payload cannot be %d bytes", r.Size)
	}
	b := make([]byte, r.Size)
	_, err := io.ReadFull(r.payload, b)
	return b, err
}

// name returns a payload that is one name.
func (r request) name() (string, error) {
	field, err := r.read(wire.NameSize, wire.NameSize)
	if err != nil {
		return "", err
	}
	return wire.ParseName(field)
}

func (s *Server) serveConn(ctx context.Context, conn net.Conn) {
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	defer hangUp(conn)
	session := &session{Server: s, conn: wire.Guard(conn), received: map[string]*upload{}}
	defer session.forget()
	if err := session.run(ctx); err != nil && ctx.Err() == nil {
		s.trouble(conn.RemoteAddr(), err)
	}
}

// hangUp lets the last response arrive: closing with input unread would reset the connection.
func hangUp(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok && tcp.CloseWrite() == nil {
		_ = conn.SetReadDeadline(time.Now().Add(time.Second))
		_, _ = io.Copy(io.Discard, conn)
	}
	_ = conn.Close()
}

// next reads a request's header. The error is io.EOF if the client has finished.
func (s *session) next() (request, error) {
	h, err := wire.ReadRequest(s.conn)
	return request{h, &payload{conn: s.conn, left: int64(h.Size)}}, err
}

func (s *session) run(ctx context.Context) error {
	for {
		r, err := s.next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if r.Code == wire.Extend && s.authorise(r) == nil {
			return s.extend(ctx, r)
		}
		if err := s.handle(ctx, r); r.payload.broken != nil {
			return r.payload.broken
		} else if err != nil {
			if err := s.refuse(r, wire.Failure, nil, err); err != nil {
				return err
			}
		}
		// A client that is still sending a file reads the refusal only when it has finished.
		if r.Code != wire.File && r.payload.left > paddedPacket {
			return nil
		}
		if _, err := io.Copy(io.Discard, r.payload); err != nil {
			return err
		}
	}
}

func (s *session) handle(ctx context.Context, r request) error {
	if r.Version != wire.Version {
		return fmt.Errorf("it is in version %d of the protocol", r.Version)
	}
	switch r.Code {
	case wire.Register:
		return s.register(ctx, r)
	case wire.PublicKey:
		return s.publicKey(ctx, r)
	case wire.Reconnect:
		return s.reconnect(ctx, r)
	}
	if err := s.authorise(r); err != nil {
		return err
	}
	switch r.Code {
	case wire.File:
		return s.packet(ctx, r)
	case wire.ChecksumRight, wire.ChecksumResend, wire.ChecksumGiveUp:
		return s.verdict(ctx, r)
	case wire.Probe:
		return s.respond(wire.ProbeAnswered, []byte{wire.ExtensionVersion})
	}
	return errors.New("there is no such request")
}

func (s *session) authorise(r request) error {
	if s.user == "" || r.ID != s.id || r.Version != wire.Version {
		return errors.New("its client has no session key on this connection")
	}
	return nil
}

func (s *session) respond(code wire.Code, payload []byte) error {
	_, err := s.conn.Write(append(wire.AppendResponse(nil, code, len(payload)), payload...))
	return err
}

// refuse tells the operator why, since an error response cannot tell the client.
func (s *session) refuse(r request, code wire.Code, payload []byte, why error) error {
	s.trouble(s.conn.RemoteAddr(), fmt.Errorf("refused request %d: %w", r.Code, why))
	return s.respond(code, payload)
}

func (s *session) register(ctx context.Context, r request) error {
	user, err := r.name()
	if err != nil {
		return err
	}
	id, err := s.db.Register(ctx, user)
	if errors.Is(err, state.ErrNameTaken) {
		return s.refuse(r, wire.NameTaken, nil, fmt.Errorf("%w: %q", err, user))
	}
	if err != nil {
		return err
	}
	return s.respond(wire.Registered, id[:])
}

func (s *session) publicKey(ctx context.Context, r request) error {
	b, err := r.read(wire.NameSize, wire.NameSize+wire.MaxPublicKeySize)
	if err != nil {
		return err
	}
	user, err := wire.ParseName(b[:wire.NameSize])
	if err != nil {
		return err
	}
	public := b[wire.NameSize:]
	key, wrapped, err := s.newKey(public)
	if err != nil {
		return err
	}
	if err := s.db.SetKey(ctx, r.ID, user, public); err != nil {
		return err
	}
	s.begin(ctx, r.ID, user, key)
	return s.respond(wire.KeyAccepted, slices.Concat(r.ID[:], wrapped))
}

func (s *session) reconnect(ctx context.Context, r request) error {
	user, err := r.name()
	if err != nil {
		return err
	}
	id, public, err := s.db.Client(ctx, user)
	if errors.Is(err, state.ErrNoClient) || err == nil && (id != r.ID || len(public) == 0) {
		return s.refuse(r, wire.Unknown, r.ID[:], fmt.Errorf("no client %q has this id and a key", user))
	}
	if err != nil {
		return err
	}
	key, wrapped, err := s.newKey(public)
	if err != nil {
		return err
	}
	s.begin(ctx, id, user, key)
	return s.respond(wire.Reconnected, slices.Concat(id[:], wrapped))
}

func (s *session) newKey(public []byte) (wire.SessionKey, []byte, error) {
	parsed, err := wire.ParsePublicKey(public)
	if err != nil {
		return wire.SessionKey{}, nil, err
	}
	return wire.NewSessionKey(parsed, s.opt.OAEP)
}

// begin starts a session, and ends any that the connection had.
func (s *session) begin(ctx context.Context, id wire.ID, user string, key wire.SessionKey) {
	s.forget()
	s.id, s.user, s.key = id, user, key
	// Nothing reads this back, and a full disk must not keep anyone from restoring.
	if err := s.db.NoteSession(ctx, id, key); err != nil && ctx.Err() == nil {
		s.trouble(s.conn.RemoteAddr(), fmt.Errorf("could not record the session of %q: %w", user, err))
	}
}

// forget discards every upload that was not confirmed.
func (s *session) forget() {
	s.dropReceiving()
	for _, u := range s.received {
		u.discard()
	}
	clear(s.received)
}
