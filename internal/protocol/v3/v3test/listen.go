package v3test

import (
	"context"
	"io"
	"net"
	"sync"
	"testing"

	"github.com/quire-backup/quire/internal/protocol/v3/server"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

const anyPort = "127.0.0.1:0"

// Listen runs handle on each connection to the returned address, until the test ends.
func Listen(t testing.TB, handle func(net.Conn)) string {
	t.Helper()
	listener, err := net.Listen("tcp", anyPort)
	Must(t, err)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			context.AfterFunc(t.Context(), func() { _ = conn.Close() })
			running.Go(func() {
				defer conn.Close()
				handle(conn)
			})
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		running.Wait()
	})
	return listener.Addr().String()
}

// Serve runs Quire's server in dir until stop is called or the test ends.
// Prepare, if given, sees it before it has a client.
func Serve(t testing.TB, dir string, opt server.Options, prepare ...func(*server.Server)) (address string, stop func()) {
	t.Helper()
	s, err := server.Open(t.Context(), dir, opt)
	Must(t, err)
	for _, f := range prepare {
		f(s)
	}
	listener, err := net.Listen("tcp", anyPort)
	Must(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- s.Serve(ctx, listener) }()
	stop = sync.OnceFunc(func() {
		cancel()
		Must(t, <-done)
		Must(t, s.Close())
	})
	t.Cleanup(stop)
	return listener.Addr().String(), stop
}

// Message is a request or a response.
type Message struct {
	wire.Header
	Payload []byte
}

// Proxy passes messages to and from the address that target gives for each connection.
// Edit returns what to pass on in a message's place, and is called by one goroutine at a time.
func Proxy(t testing.TB, target func() string, edit func(Message) []Message) string {
	t.Helper()
	var editing sync.Mutex
	pass := func(from, to net.Conn, read func(io.Reader) (wire.Header, error)) {
		defer from.Close()
		defer to.Close()
		for {
			m, err := readMessage(from, read)
			if err != nil {
				return
			}
			editing.Lock()
			edited := edit(m)
			editing.Unlock()
			for _, m := range edited {
				_, _ = to.Write(m.Bytes()) // the next read fails too
			}
		}
	}
	return Listen(t, func(client net.Conn) {
		if server, err := net.Dial("tcp", target()); err == nil {
			var both sync.WaitGroup
			both.Go(func() { pass(client, server, wire.ReadRequest) })
			both.Go(func() { pass(server, client, wire.ReadResponse) })
			both.Wait()
		}
	})
}

func readMessage(r io.Reader, read func(io.Reader) (wire.Header, error)) (m Message, err error) {
	if m.Header, err = read(r); err == nil {
		m.Payload = make([]byte, m.Size)
		_, err = io.ReadFull(r, m.Payload)
	}
	return m, err
}
