package syncretism

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

// extensionMark goes before the directory in a client's first message. No original client
// can send a NUL there, and every original server hangs up on one.
const extensionMark = "\x00quire-objects/1\x00"

// The first byte of the server's answer. After a yes, the messages carry the object service.
const (
	answerRefused  = 0 // The reason follows.
	answerReadOnly = 1
	answerWritable = 2

	maxAnswer = 8 << 10
)

// ErrNoExtension is a server that only answers pulls.
var ErrNoExtension = errors.New("the server hung up when asked for Quire's extension")

// DialVault connects to the object service for the server's directory remote.
func (c *Client) DialVault(ctx context.Context, remote string) (stream net.Conn, writable bool, err error) {
	conn, err := c.connect(ctx)
	if err != nil {
		return nil, false, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	writable, err = c.askForVault(conn, remote)
	if err == nil {
		return conn.Stream(), writable, nil
	}
	_ = conn.Close()
	if errors.Is(err, wire.ErrClosed) {
		letServerReap()
		err = ErrNoExtension
	}
	return nil, false, cause(ctx, err)
}

func (c *Client) askForVault(conn *wire.Conn, remote string) (writable bool, err error) {
	if err := conn.SendNow([]byte(extensionMark + remote)); err != nil {
		return false, err
	}
	answer, err := conn.Receive(maxAnswer)
	switch {
	case err != nil:
		return false, err
	case len(answer) == 0 || answer[0] > answerWritable:
		return false, hint.Errorf(errors.ErrUnsupported, "%s gave an answer that this version of Quire does not know", c.address)
	case answer[0] == answerRefused:
		return false, hint.With(hint.Errorf(backend.ErrDenied, "%s refused: %s", c.address, objectservice.Printable(string(answer[1:]))),
			"the URL needs the vault's absolute path on the server, inside the ROOT that it serves")
	}
	return answer[0] == answerWritable, nil
}

func (s *Server) serveVault(ctx context.Context, conn *wire.Conn, dir string) error {
	service, release, err := s.vaults.open(ctx, dir)
	if err != nil {
		reason := fmt.Appendf([]byte{answerRefused}, "%v", err)
		_ = conn.SendNow(reason[:min(len(reason), maxAnswer)]) // The refusal is what there is to report.
		return err
	}
	defer release()
	answer := []byte{answerReadOnly}
	if s.config.Offer == WriteVaults {
		answer[0] = answerWritable
	}
	if err := conn.SendNow(answer); err != nil {
		return err
	}
	objectservice.ServeConn(ctx, conn.Stream(), service)
	return nil
}
