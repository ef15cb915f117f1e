package peertest

import (
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Link is a stretch of network in front of a TCP server.
type Link struct {
	net.Listener
	// Sent counts the bytes that have gone towards the server.
	Sent atomic.Int64

	target     string
	delay      time.Duration
	trigger    atomic.Pointer[trigger]
	forwarding sync.WaitGroup
}

type trigger struct {
	after int64
	do    func()
}

// NewLink delays each direction by half of roundTrip, without limiting its rate.
func NewLink(target string, roundTrip time.Duration) (*Link, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	l := &Link{Listener: listener, target: target, delay: roundTrip / 2}
	l.forwarding.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			l.forwarding.Go(func() { l.forward(conn) })
		}
	})
	return l, nil
}

// After calls do once, when a connection has carried so many bytes one way, and holds up
// that connection meanwhile. So do is certain to happen in mid-transfer.
func (l *Link) After(bytes int64, do func()) { l.trigger.Store(&trigger{bytes, do}) }

// Close waits for the connections to end.
func (l *Link) Close() error {
	defer l.forwarding.Wait()
	return l.Listener.Close()
}

func (l *Link) forward(client net.Conn) {
	defer client.Close()
	server, err := net.Dial("tcp", l.target)
	if err != nil {
		return
	}
	defer server.Close()
	var both sync.WaitGroup
	both.Go(func() { l.carry(client, server, &l.Sent) })
	l.carry(server, client, new(atomic.Int64))
	both.Wait()
}

func (l *Link) carry(from, to net.Conn, count *atomic.Int64) {
	type packet struct {
		data []byte
		due  time.Time
	}
	packets := make(chan packet, 256)
	go func() {
		defer close(packets)
		for buf := make([]byte, 64<<10); ; {
			n, err := from.Read(buf)
			if err != nil {
				return
			}
			packets <- packet{append([]byte(nil), buf[:n]...), time.Now().Add(l.delay)}
		}
	}()
	var carried int64
	for p := range packets {
		time.Sleep(time.Until(p.due))
		count.Add(int64(len(p.data)))
		carried += int64(len(p.data))
		if t := l.trigger.Load(); t != nil && carried >= t.after && l.trigger.CompareAndSwap(t, nil) {
			t.do()
		}
		if _, err := to.Write(p.data); err != nil {
			_ = from.Close()
		}
	}
	_ = to.Close()
}
