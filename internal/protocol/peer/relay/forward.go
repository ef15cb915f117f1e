package relay

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/coder/websocket"
)

// dial calls a member and, once it has answered, forwards between the two.
func (s *server) dial(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Sec-WebSocket-Key") == "" {
		http.Error(w, "this route needs a WebSocket: does a proxy drop the Upgrade header?", http.StatusUpgradeRequired)
		return
	}
	session, call, answered := r.PathValue("session"), rand.Text(), make(chan socket, 1)
	callee, err := s.startCall(session, r.PathValue("address"), call, answered)
	if err != nil {
		refuse(w, http.StatusServiceUnavailable, err)
		return
	}
	defer s.endCall(session, call, answered)
	// A caller who hangs up must not break the listener's connection in mid-message.
	if callee.send(context.WithoutCancel(r.Context()), notice{Call: call}) != nil {
		refuse(w, http.StatusServiceUnavailable, ErrOffline)
		return
	}
	select {
	case <-r.Context().Done():
	case <-callee.gone:
		refuse(w, http.StatusServiceUnavailable, ErrOffline)
	case <-time.After(min(AnswerTime, s.Idle)):
		refuse(w, http.StatusGatewayTimeout, ErrSilent)
	case theirs := <-answered:
		defer hangUp(theirs.Conn)
		if ours, err := accept(w, r); err == nil {
			defer hangUp(ours.Conn)
			s.forward(r.Context(), ours, theirs)
		}
	}
}

func (s *server) startCall(session, address, call string, answered chan<- socket) (*listener, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	callee := s.sessions[session][address]
	switch {
	case callee == nil:
		return nil, ErrOffline
	case s.pipes[session] >= maxPipes:
		return nil, ErrFull
	}
	s.pipes[session]++
	s.calls[call] = answered
	return callee, nil
}

func (s *server) endCall(session, call string, answered <-chan socket) {
	s.mu.Lock()
	delete(s.calls, call)
	if s.pipes[session]--; s.pipes[session] == 0 {
		delete(s.pipes, session)
	}
	s.mu.Unlock()
	select {
	case late := <-answered:
		hangUp(late.Conn)
	default:
	}
}

func (s *server) answer(w http.ResponseWriter, r *http.Request) {
	ws, err := accept(w, r)
	if err != nil {
		return
	}
	s.mu.Lock()
	answered := s.calls[r.PathValue("call")]
	if answered != nil {
		delete(s.calls, r.PathValue("call"))
		answered <- ws
	}
	s.mu.Unlock()
	if answered == nil {
		hangUp(ws.Conn)
	}
}

// forward copies both ways until an end leaves, sends too large a frame, or nothing moves.
func (s *server) forward(ctx context.Context, a, b socket) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() {
		hangUp(a.Conn)
		hangUp(b.Conn)
	})
	idle := time.AfterFunc(s.Idle, cancel)
	defer idle.Stop()
	var both sync.WaitGroup
	for from, to := range map[socket]socket{a: b, b: a} {
		from.SetReadLimit(MaxFrame)
		both.Go(func() {
			defer cancel()
			for s.forwardFrame(from, to) == nil {
				idle.Reset(s.Idle)
			}
			// An orderly close lets the last frames arrive, where a reset could discard them.
			_ = to.Close(websocket.StatusNormalClosure, "")
		})
	}
	both.Wait()
}

// frame has room to notice a message that is too long.
type frame [MaxFrame + 1]byte

// forwardFrame takes a buffer only once a frame has begun, so a quiet pipe costs none.
func (s *server) forwardFrame(from, to socket) error {
	_, message, err := from.Reader(context.Background())
	if err != nil {
		return err
	}
	buf, _ := s.frames.Get().(*frame)
	if buf == nil {
		buf = new(frame)
	}
	defer s.frames.Put(buf)
	data, err := readFrame(message, buf)
	if err != nil {
		return err
	}
	return to.send(data)
}

func readFrame(message io.Reader, buf *frame) ([]byte, error) {
	for n := 0; ; {
		more, err := message.Read(buf[n:])
		switch n += more; {
		case n > MaxFrame:
			return nil, errors.New("a frame is too large")
		case err == io.EOF:
			return buf[:n], nil
		case err != nil:
			return nil, err
		}
	}
}
