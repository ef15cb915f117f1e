package wire

import (
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"
)

// Stream turns the rest of the conversation into a byte stream whose deadlines are the
// caller's. Messages mark no boundaries in it.
//
// Nothing authenticates the stream's end, so what it carries must frame itself.
func (c *Conn) Stream() net.Conn {
	c.Patience = 0
	_ = c.socket.SetDeadline(time.Time{}) // The next read reports a dead socket.
	return &stream{Conn: c.socket, messages: c}
}

type stream struct {
	net.Conn
	messages *Conn

	reading sync.Mutex
	unread  []byte
	failure error

	writing sync.Mutex
}

func (s *stream) Read(p []byte) (int, error) {
	s.reading.Lock()
	defer s.reading.Unlock()
	for len(s.unread) == 0 && len(p) > 0 {
		if s.failure != nil {
			return 0, s.failure
		}
		var err error
		s.unread, err = s.messages.Receive(MaxPayload)
		switch {
		case errors.Is(err, ErrStalled):
			return 0, os.ErrDeadlineExceeded
		case errors.Is(err, ErrClosed) && s.messages.missing == 0:
			s.failure = io.EOF
		case err != nil:
			s.failure = &net.OpError{Op: "read", Net: "syncretism", Addr: s.RemoteAddr(), Err: err}
		}
	}
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

func (s *stream) Write(p []byte) (int, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	sent := 0
	// Short messages let the other end decipher one while this end enciphers the next.
	for piece := range slices.Chunk(p, 2*batchSize) {
		if err := s.messages.SendNow(piece); err != nil {
			return sent, &net.OpError{Op: "write", Net: "syncretism", Addr: s.RemoteAddr(), Err: err}
		}
		sent += len(piece)
	}
	return sent, nil
}
