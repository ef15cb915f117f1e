package sftp

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/pkg/sftp"

	"github.com/quire-backup/quire/internal/transfer/child"
)

const (
	// packetsInFlight, of 32 KiB each, is twice OpenSSH's window, so that one file can fill it.
	packetsInFlight = 128
	// windDown is how long a cancelled call, or ssh itself, may take to end of its own accord.
	windDown = 2 * time.Second
)

// session is one run of ssh. The library's calls cannot be cancelled, so it ends them by ending ssh.
type session struct {
	*sftp.Client
	ssh *child.Process
	// canSync and canReplace say which of OpenSSH's extensions the server has.
	canSync, canReplace bool

	// calls counts those under way, and moved says that a byte has passed since the last look.
	calls        atomic.Int64
	moved, ended atomic.Bool
}

func (s *Server) connect(ctx context.Context, stall time.Duration) (*session, error) {
	ssh, err := s.start([]string{"-s"}, "sftp")
	if err != nil {
		return nil, err
	}
	c := &session{ssh: ssh}
	// Someone may be typing a password.
	login, cancel := context.WithTimeout(ctx, max(stall, 2*time.Minute))
	defer cancel()
	defer context.AfterFunc(login, c.end)()
	c.Client, err = sftp.NewClientPipe(pipe{c}, pipe{c}, sftp.UseConcurrentWrites(true), sftp.MaxConcurrentRequestsPerFile(packetsInFlight))
	if err != nil {
		if ssh.Stop(windDown); ctx.Err() != nil {
			return nil, ctx.Err()
		}
		return nil, s.refusal(ssh, err)
	}
	version, _ := c.HasExtension("fsync@openssh.com")
	c.canSync = version == "1"
	_, c.canReplace = c.HasExtension("posix-rename@openssh.com")
	go c.watch(stall)
	return c, nil
}

// watch ends a session in which a call has waited for stall with no byte moving.
func (c *session) watch(stall time.Duration) {
	const looks = 4
	ticker := time.NewTicker(stall / looks)
	defer ticker.Stop()
	defer c.end()
	for still := 0; still < looks; {
		select {
		case <-c.ssh.Ended:
			return
		case <-ticker.C:
		}
		if still++; c.moved.Swap(false) || c.calls.Load() == 0 {
			still = 0
		}
	}
}

func (c *session) end() {
	c.ended.Store(true)
	c.ssh.Stop(0)
}

// run makes calls. If ctx ends and they do not, it ends the session.
func (c *session) run(ctx context.Context, calls func() error) error {
	c.calls.Add(1)
	defer c.calls.Add(-1)
	done := make(chan struct{})
	defer close(done)
	defer context.AfterFunc(ctx, func() {
		select {
		case <-done:
		case <-time.After(windDown):
			c.end()
		}
	})()
	return calls()
}

// pipe is ssh's standard input and output.
type pipe struct{ *session }

func (p pipe) Read(b []byte) (int, error) {
	n, err := p.ssh.Out.Read(b)
	p.moved.Store(true)
	return n, err
}

func (p pipe) Write(b []byte) (int, error) {
	n, err := p.ssh.In.Write(b)
	p.moved.Store(true)
	if err != nil {
		p.ended.Store(true)
	}
	return n, err
}

// Close is called by the library once it can read no more.
func (p pipe) Close() error {
	p.ended.Store(true)
	return p.ssh.In.Close()
}

var errClosed = errors.New("the vault has been closed")

// session returns the session, after starting a new one if it has ended. All calls share it.
func (s *store) session(ctx context.Context) (*session, error) {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
	}
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case s.closed:
		return nil, errClosed
	case s.current != nil && !s.current.ended.Load():
		return s.current, nil
	case time.Now().Before(s.nextLogin):
		// Hundreds of calls may be retrying, and servers ban an address that keeps knocking.
		return nil, s.loginErr
	case s.current != nil:
		s.current.end()
	}
	s.current, s.loginErr = s.server.connect(ctx, s.options.Stall)
	if s.loginErr != nil && ctx.Err() == nil {
		s.nextLogin = time.Now().Add(s.options.MaxPause / 6)
	}
	return s.current, s.loginErr
}

func (s *store) Close() error {
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	if s.closed = true; s.current != nil {
		s.current.ssh.Stop(windDown)
	}
	return nil
}
