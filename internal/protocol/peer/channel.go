package peer

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

const (
	protocol   = "quire-peer/1"
	maxMessage = 64 << 10
	// longestJoin leaves time for a phone call.
	longestJoin = 15 * time.Minute
	saltLetters = 12
)

// errBroken is a channel that failed for no reason that either end gave. It is worth another try.
var errBroken = errors.New("the channel broke")

func refusal(advice, format string, args ...any) error {
	err := hint.Errorf(backend.ErrDenied, format, args...)
	if advice == "" {
		return err
	}
	return hint.With(err, "%s", advice)
}

// channel is TLS 1.3 between two peers, and the messages of a join on it.
type channel struct {
	*tls.Conn
	self *self
	them identity.Public
	// binding is exported keying material: the same at both ends, unless someone is between them.
	binding []byte
	began   time.Time
	sending sync.Mutex
}

// secure runs the TLS handshake. Pin sees the other's key, and may refuse it before a
// dialling end has shown its own.
func (s *self) secure(ctx context.Context, pipe net.Conn, dialled bool, pin func(identity.Public) error) (*channel, error) {
	c := &channel{self: s, began: time.Now()}
	var refused error
	config := &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{protocol},
		Certificates: []tls.Certificate{s.certificate}, ClientAuth: tls.RequireAnyClientCert,
		// There is no authority to verify against: the key itself is checked, here and in the trust step.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			leaf := state.PeerCertificates[0]
			if c.them, refused = identity.NewPublic(leaf.Subject.CommonName, leaf.PublicKey); refused == nil && pin != nil {
				refused = pin(c.them)
			}
			return refused
		},
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
	}
	if c.Conn = tls.Server(pipe, config); dialled {
		c.Conn = tls.Client(pipe, config)
	}
	_ = pipe.SetDeadline(time.Now().Add(s.Patience)) // a pipe's deadlines cannot fail
	if err := c.HandshakeContext(ctx); refused != nil {
		return nil, refused
	} else if err != nil {
		return nil, s.broke(err)
	}
	state := c.ConnectionState()
	var err error
	c.binding, err = state.ExportKeyingMaterial("EXPORTER-quire-peer-binding", nil, 32)
	return c, err
}

func (s *self) broke(err error) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return s.silence()
	}
	return hint.Errorf(errBroken, "the secure channel broke, or was tampered with: %s", err.Error())
}

func (s *self) silence() error { return hint.Errorf(relay.ErrSilent, "no answer in %v", s.Patience) }

// safetyKey takes its salt from the channel, so that neither end, and nobody between them, chooses it.
func (c *channel) safetyKey() string {
	return identity.SafetyKey(c.self.Fingerprint, c.them.Fingerprint, identity.Letters(c.binding, saltLetters))
}

// envelope is one message. With neither a body nor a refusal, it says that the sender is still there.
type envelope struct {
	Body    json.RawMessage `json:"body,omitempty"`
	Refusal string          `json:"refusal,omitempty"`
	Hint    string          `json:"hint,omitempty"`
}

func (c *channel) write(e envelope) error {
	text, err := json.Marshal(e)
	if err != nil {
		return err
	}
	c.sending.Lock()
	defer c.sending.Unlock()
	_ = c.SetWriteDeadline(time.Now().Add(c.self.Patience))
	if _, err := c.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(text))), text...)); err != nil {
		return c.self.broke(err)
	}
	return nil
}

func (c *channel) send(message any) error {
	body, err := json.Marshal(message)
	if err != nil {
		return err
	}
	return c.write(envelope{Body: body})
}

// refuse tells the other end why the join ends, in words meant for it, and returns ours.
func (c *channel) refuse(theirs, ours error) error {
	_ = c.write(envelope{Refusal: theirs.Error(), Hint: hint.Of(theirs)}) // it ends either way
	return ours
}

func (c *channel) receive(message any) error {
	for time.Since(c.began) < longestJoin {
		_ = c.SetReadDeadline(time.Now().Add(c.self.Patience))
		e, err := readEnvelope(c)
		switch {
		case err != nil:
			return c.self.broke(err)
		case e.Refusal != "":
			return refusal(objectservice.Printable(e.Hint), "%s refused: %s", c.them.ID, objectservice.Printable(e.Refusal))
		case e.Body != nil:
			return json.Unmarshal(e.Body, message)
		}
	}
	return fmt.Errorf("the join with %s took more than %v", c.them.ID, longestJoin)
}

func readEnvelope(r io.Reader) (e envelope, err error) {
	var size uint32
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return e, err
	}
	if size > maxMessage {
		return e, fmt.Errorf("a message of %d bytes is too long", size)
	}
	text := make([]byte, size)
	if _, err := io.ReadFull(r, text); err != nil {
		return e, err
	}
	err = json.Unmarshal(text, &e)
	return e, err
}

// meanwhile keeps the other end waiting while work is done, and cancels it if that end leaves.
func (c *channel) meanwhile(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	var beating sync.WaitGroup
	defer beating.Wait()
	defer cancel(nil)
	beating.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(c.self.Patience / 6):
			}
			if err := c.write(envelope{}); err != nil {
				cancel(err)
			}
		}
	})
	err := work(ctx)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// joined hands the connection over to the object service.
func (c *channel) joined() net.Conn {
	_ = c.SetDeadline(time.Time{})
	return c.Conn
}
