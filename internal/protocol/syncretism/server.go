package syncretism

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

// Offer is what a server does besides answering pulls.
type Offer int

// The offers.
const (
	// PullsOnly refuses the extension, as the original does.
	PullsOnly Offer = iota
	ReadVaults
	WriteVaults
)

// ServerConfig describes a server.
type ServerConfig struct {
	Key Key
	// Root is the directory inside which every request must lie.
	Root  string
	Offer Offer
	// Warn, if set, is told of each failed connection and each file that was left out.
	// It is called from many goroutines.
	Warn func(error)
	// Pulled, if set, is told of each finished pull.
	Pulled func(client net.Addr, dir string, files int)
}

// Server answers clients.
type Server struct {
	config  ServerConfig
	root    servedRoot
	vaults  *vaults
	entropy wire.Entropy
	limits  *limits
}

// NewServer opens the root. The server must be closed.
func NewServer(config ServerConfig) (*Server, error) {
	root, err := openServedRoot(config.Root)
	if err != nil {
		return nil, fmt.Errorf("cannot serve %s: %w", config.Root, err)
	}
	if config.Warn == nil {
		config.Warn = func(error) {}
	}
	vaults := newVaults(root, config.Offer == WriteVaults)
	return &Server{config: config, root: root, vaults: vaults, entropy: wire.Fresh{}, limits: defaultLimits()}, nil
}

// Close discards unfinished uploads and releases the root, once Serve has returned.
func (s *Server) Close() error {
	s.vaults.close()
	return s.root.Close()
}

// Serve answers clients until ctx ends. Then it closes the listener and every connection.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	var clients sync.WaitGroup
	defer clients.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	for {
		socket, err := listener.Accept()
		switch {
		case err == nil:
			clients.Go(func() { s.attend(ctx, socket) })
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default:
			// Running out of descriptors passes as connections end.
			s.config.Warn(err)
			time.Sleep(time.Second / 4)
		}
	}
}

func (s *Server) attend(ctx context.Context, socket net.Conn) {
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	warn := func(err error) {
		if err != nil && ctx.Err() == nil {
			s.config.Warn(fmt.Errorf("%s: %w", socket.RemoteAddr(), err))
		}
	}
	warn(s.converse(ctx, socket, warn))
}

func (s *Server) converse(ctx context.Context, socket net.Conn, warn func(error)) error {
	_ = socket.SetDeadline(time.Now().Add(s.limits.handshake)) // The handshake reports a dead socket.
	conn, err := wire.Accept(socket, s.config.Key, s.entropy)
	if err != nil {
		return fmt.Errorf("handshake: %w", err)
	}
	conn.Patience = s.limits.progress
	request, err := conn.Receive(len(extensionMark) + maxPath)
	if err != nil {
		return err
	}
	if dir, extended := bytes.CutPrefix(request, []byte(extensionMark)); extended {
		if s.config.Offer == PullsOnly {
			return errors.New("it asked for Quire's extension, which only 'quire serve syncretism' offers")
		}
		return s.serveVault(ctx, conn, string(dir))
	}
	dir := string(request)
	sent, err := s.servePull(ctx, conn, dir, warn)
	if err == nil && s.config.Pulled != nil {
		s.config.Pulled(socket.RemoteAddr(), dir, sent)
	}
	return err
}
