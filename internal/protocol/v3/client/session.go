package client

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/quire-backup/quire/internal/protocol/v3/info"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// maxResponse is well above the longest response, a receipt.
const maxResponse = 1024

// Refusal is an error response.
type Refusal wire.Code

func (r Refusal) Error() string {
	switch wire.Code(r) {
	case wire.NameTaken:
		return "the user name is taken (response 1601)"
	case wire.Unknown:
		return "the server does not know this user name and id (response 1606)"
	}
	return "the server refused the request, or its disk is full (response 1607)"
}

var errHungUp = errors.New("the server closed the connection")

// session is one connection. Each method makes one request, once.
type session struct {
	net.Conn
	id       wire.ID
	key      wire.SessionKey
	loggedIn bool
	// resent is true from a ChecksumResend to the next response.
	resent bool
}

func dial(ctx context.Context, address string) (*session, error) {
	dialer := net.Dialer{Timeout: wire.ConnectTimeout}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return &session{Conn: wire.Guard(conn)}, nil
}

// during runs work, and breaks the connection if ctx ends first.
func (s *session) during(ctx context.Context, work func() error) error {
	stop := context.AfterFunc(ctx, func() { _ = s.Close() })
	err := work()
	if !stop() {
		return ctx.Err()
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		if _, local := errors.AsType[wire.SourceError](err); !local {
			return errHungUp
		}
	}
	return err
}

// request writes the header and the payload in one piece: one server fails if they arrive apart.
func (s *session) request(code wire.Code, payload []byte) error {
	_, err := s.Write(append(wire.AppendRequest(nil, s.id, code, int64(len(payload))), payload...))
	return err
}

// response reads a response, which must have one of the wanted codes.
func (s *session) response(wanted ...wire.Code) ([]byte, error) {
	h, err := wire.ReadResponse(s)
	if err != nil {
		return nil, err
	}
	// One server declares no payload and sends the id anyway.
	if h.Size == 0 && h.Code == wire.Registered {
		h.Size = wire.IDSize
	}
	if h.Size > maxResponse {
		return nil, fmt.Errorf("response %d claims an impossible size, %d bytes", h.Code, h.Size)
	}
	payload := make([]byte, h.Size)
	if _, err := io.ReadFull(s, payload); err != nil {
		return nil, err
	}
	resent := s.resent
	s.resent = false
	for _, code := range wanted {
		if h.Code == code {
			return payload, nil
		}
	}
	switch {
	case h.Code == wire.NameTaken, h.Code == wire.Unknown, h.Code == wire.Failure:
		return nil, Refusal(h.Code)
	case h.Code == wire.Acknowledged && resent:
		// One server answers ChecksumResend, which has no answer.
		return s.response(wanted...)
	}
	return nil, fmt.Errorf("expected response %d and got %d", wanted[0], h.Code)
}

func (s *session) exchange(code wire.Code, payload []byte, wanted ...wire.Code) ([]byte, error) {
	if err := s.request(code, payload); err != nil {
		return nil, err
	}
	return s.response(wanted...)
}

func (s *session) register(user string) (wire.ID, error) {
	s.id = wire.ID{}
	id, err := s.exchange(wire.Register, wire.AppendName(nil, user), wire.Registered)
	if err != nil {
		return wire.ID{}, err
	}
	if len(id) != wire.IDSize {
		return wire.ID{}, fmt.Errorf("the server sent an id of %d bytes", len(id))
	}
	return wire.ID(id), nil
}

func (s *session) sendKey(me info.Me) error {
	public, err := x509.MarshalPKIXPublicKey(&me.Key.PublicKey)
	if err != nil {
		return err
	}
	return s.getKey(me, wire.PublicKey, append(wire.AppendName(nil, me.User), public...))
}

func (s *session) reconnect(me info.Me) error {
	return s.getKey(me, wire.Reconnect, wire.AppendName(nil, me.User))
}

func (s *session) getKey(me info.Me, code wire.Code, payload []byte) error {
	s.id = me.ID
	// One server answers Reconnect with either code, depending on what other clients did.
	answer, err := s.exchange(code, payload, wire.KeyAccepted, wire.Reconnected)
	if err != nil {
		return err
	}
	if len(answer) != wire.IDSize+wire.WrappedKeySize || wire.ID(answer[:wire.IDSize]) != me.ID {
		return errors.New("the server's session key is malformed, or for another client")
	}
	s.key, err = wire.UnwrapSessionKey(me.Key, answer[wire.IDSize:])
	s.loggedIn = err == nil
	return err
}

// errChecksum is an upload that the server received differently from how it was sent.
var errChecksum = errors.New("the server's checksum differs from the file's")

// upload sends a file in one packet, and compares the checksums.
func (s *session) upload(name string, src io.Reader, size int64) (uint32, error) {
	cipherSize := wire.CipherSize(size)
	head := wire.AppendRequest(nil, s.id, wire.File, wire.PacketHeadSize+cipherSize)
	head = wire.Packet{CipherSize: uint32(cipherSize), OriginalSize: uint32(size), Number: 1, Count: 1, Name: name}.Append(head)
	sum, err := wire.Encrypt(s, head, src, size, s.key)
	if err != nil {
		return 0, err
	}
	answer, err := s.response(wire.FileReceived)
	if err != nil {
		return 0, err
	}
	receipt, err := wire.ParseReceipt(answer)
	switch {
	case err != nil:
		return 0, err
	case receipt.Name != name:
		return 0, fmt.Errorf("the server's receipt is for another file, %q", receipt.Name)
	case receipt.Checksum != sum:
		return 0, errChecksum
	}
	return sum, nil
}
