// Package server is the server of protocol v3 and of Quire's extension to it.
//
// Under its root are the database, each client's plain files in ID/, each client's
// vaults in vaults/ID/NAME/, and unfinished uploads in incoming/. A file name holds no
// path, so the plain requests cannot reach a vault.
package server

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/v3/state"
)

const (
	incomingDir = "incoming"
	vaultsDir   = "vaults"
	// mostConnections bounds memory and descriptors. Further clients wait to be accepted.
	mostConnections = 2048
)

// Options adjusts a Server. The zero value follows the protocol to the letter.
type Options struct {
	// OAEP is the hash that wraps session keys. The default is SHA-256.
	OAEP crypto.Hash
	// Stored is told of each plain file that a client has confirmed.
	Stored func(user, path string, size int64)
	// Trouble is told of each refusal and broken connection.
	Trouble func(from net.Addr, err error)
}

// Server keeps files and vaults under one directory.
type Server struct {
	opt     Options
	root    *os.Root
	db      *state.DB
	carried *carried
	vaults  *vaults
	// create makes an upload's file, and is replaced to test a full disk.
	create func(name string) (uploadFile, error)
}

// Open prepares dir, creating it if need be, and discards what an earlier run left unfinished.
func Open(ctx context.Context, dir string, opt Options) (*Server, error) {
	opt.OAEP = cmp.Or(opt.OAEP, crypto.SHA256)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	db, err := state.Open(ctx, dir)
	if err != nil {
		_ = root.Close()
		return nil, err
	}
	s := &Server{opt: opt, root: root, db: db, carried: newCarried()}
	s.vaults = &vaults{root: root, carried: s.carried, buffers: objectservice.NewBuffers(64<<20, dir), open: map[string]*vault{}}
	s.create = s.createIncoming
	s.discardIncoming()
	return s, nil
}

// Close releases the directory. Every call of Serve must have returned.
func (s *Server) Close() error {
	err := s.vaults.close()
	s.discardIncoming()
	return errors.Join(err, s.db.Close(), s.root.Close())
}

// Serve answers clients until ctx ends. It closes listener and waits for their connections.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	places := make(chan struct{}, mostConnections)
	for {
		places <- struct{}{}
		conn, err := listener.Accept()
		if err == nil {
			connections.Go(func() {
				defer func() { <-places }()
				s.serveConn(ctx, conn)
			})
			continue
		}
		<-places
		if ctx.Err() != nil {
			return nil
		}
		if errors.Is(err, net.ErrClosed) {
			return err
		}
		// Most likely there are no descriptors left, which passes.
		s.trouble(listener.Addr(), fmt.Errorf("cannot accept a connection: %w", err))
		time.Sleep(time.Second)
	}
}

func (s *Server) trouble(from net.Addr, err error) {
	if s.opt.Trouble != nil {
		s.opt.Trouble(from, err)
	}
}
