package relay

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
)

// errPipe is not io.EOF, so that no layer above takes a broken pipe for the end of its data.
var errPipe = errors.New("the connection through the relay broke")

// pipe is a net.Conn over a WebSocket. The library's own sends a frame for each write;
// this one gathers what is written meanwhile into the next frame, and bounds what it reads.
// A deadline that passes during a call breaks the pipe.
type pipe struct {
	ws  *websocket.Conn
	raw *corkedConn

	reading sync.Mutex
	inbox   *frame
	unread  []byte

	readBy, writeBy deadline

	mu      sync.Mutex
	changed sync.Cond
	outbox  []byte
	closed  bool // takes no more writes
	sent    chan struct{}
}

func newPipe(ws *websocket.Conn, raw *corkedConn) *pipe {
	ws.SetReadLimit(MaxFrame)
	p := &pipe{ws: ws, raw: raw, inbox: new(frame), sent: make(chan struct{})}
	p.changed.L = &p.mu
	p.readBy.expire, p.writeBy.expire = p.cut, p.cut
	go p.send()
	return p
}

func (p *pipe) Read(b []byte) (int, error) {
	p.reading.Lock()
	defer p.reading.Unlock()
	for len(p.unread) == 0 {
		err := p.readBy.during(func() error {
			_, message, err := p.ws.Reader(context.Background())
			if err == nil {
				p.unread, err = readFrame(message, p.inbox)
			}
			if websocket.CloseStatus(err) == websocket.StatusNormalClosure {
				return io.EOF
			} else if err != nil {
				return errPipe
			}
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	n := copy(b, p.unread)
	p.unread = p.unread[n:]
	return n, nil
}

func (p *pipe) Write(b []byte) (n int, err error) {
	err = p.writeBy.during(func() error {
		p.mu.Lock()
		defer p.mu.Unlock()
		for n < len(b) {
			if p.closed {
				return errPipe
			}
			room := min(MaxFrame-len(p.outbox), len(b)-n)
			if room == 0 {
				p.changed.Wait()
				continue
			}
			p.outbox = append(p.outbox, b[n:n+room]...)
			n += room
			p.changed.Broadcast()
		}
		return nil
	})
	return n, err
}

func (p *pipe) send() {
	defer close(p.sent)
	for data := []byte(nil); ; {
		p.mu.Lock()
		for len(p.outbox) == 0 && !p.closed {
			p.changed.Wait()
		}
		data, p.outbox = p.outbox, data[:0]
		p.changed.Broadcast()
		p.mu.Unlock()
		if len(data) == 0 {
			_ = p.ws.Close(websocket.StatusNormalClosure, "")
			return
		}
		if (socket{p.ws, p.raw}).send(data) != nil {
			p.cut()
			return
		}
	}
}

func (p *pipe) refuseWrites() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	p.changed.Broadcast()
}

func (p *pipe) cut() {
	p.refuseWrites()
	_ = p.raw.Close() // it fails every call on the WebSocket
}

// Close gives the last bytes, which may explain a refusal, a moment to leave.
func (p *pipe) Close() error {
	p.refuseWrites()
	select {
	case <-p.sent:
	case <-time.After(time.Second):
	}
	p.cut()
	<-p.sent
	hangUp(p.ws)
	return nil
}

func (p *pipe) LocalAddr() net.Addr  { return p.raw.LocalAddr() }
func (p *pipe) RemoteAddr() net.Addr { return p.raw.RemoteAddr() }

func (p *pipe) SetDeadline(t time.Time) error {
	return errors.Join(p.SetReadDeadline(t), p.SetWriteDeadline(t))
}

func (p *pipe) SetReadDeadline(t time.Time) error {
	p.readBy.set(t)
	return nil
}

func (p *pipe) SetWriteDeadline(t time.Time) error {
	p.writeBy.set(t)
	return nil
}

// deadline calls expire if its time comes while a call is waiting.
type deadline struct {
	expire  func()
	passed  atomic.Bool
	waiting atomic.Int32

	mu    sync.Mutex
	at    time.Time
	timer *time.Timer
}

func (d *deadline) set(at time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.at = at
	d.passed.Store(false)
	switch {
	case at.IsZero() && d.timer != nil:
		d.timer.Stop()
	case at.IsZero():
	case d.timer != nil:
		d.timer.Reset(time.Until(at))
	default:
		d.timer = time.AfterFunc(time.Until(at), d.ring)
	}
}

func (d *deadline) ring() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.at.IsZero() && !time.Now().Before(d.at) { // it may have been moved as the timer fired
		if d.passed.Store(true); d.waiting.Load() > 0 {
			d.expire()
		}
	}
}

func (d *deadline) during(call func() error) error {
	d.waiting.Add(1)
	defer d.waiting.Add(-1)
	if d.passed.Load() {
		return os.ErrDeadlineExceeded
	}
	err := call()
	if err != nil && d.passed.Load() {
		return os.ErrDeadlineExceeded
	}
	return err
}
