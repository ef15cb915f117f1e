package objectservice

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/dev/conformance"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// fixture is a client, and a server over a directory, with a connection that can be cut.
type fixture struct {
	*Client
	t      *testing.T
	dir    string
	store  backend.Backend
	server atomic.Pointer[Server]
	// intercept, if set, is called in the server's place.
	intercept atomic.Pointer[func(http.ResponseWriter, *http.Request, http.Handler)]
	conn      atomic.Pointer[net.Conn]
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantKind(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got %v, want %v", err, kind)
	}
}

func start(t *testing.T, server ServerOptions, client ClientOptions) *fixture {
	f := &fixture{t: t, dir: t.TempDir()}
	f.store = must(local.Open(f.dir))
	f.restart(f.store, server)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	var serving sync.WaitGroup
	serving.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			f.conn.Store(&conn)
			serving.Go(func() { ServeConn(t.Context(), conn, f) })
		}
	})
	if client.Patience == 0 {
		client.Patience = 20 * time.Second
	}
	f.Client = NewClient(NewTransport(func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", listener.Addr().String())
	}), client)
	t.Cleanup(func() {
		check(t, errors.Join(f.Close(), listener.Close()))
		serving.Wait()
		check(t, errors.Join(f.server.Load().Close(), f.store.Close()))
	})
	return f
}

func (f *fixture) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if intercept := f.intercept.Load(); intercept != nil {
		(*intercept)(w, r, f.server.Load())
	} else {
		f.server.Load().ServeHTTP(w, r)
	}
}

func (f *fixture) restart(store backend.Backend, opt ServerOptions) {
	if old := f.server.Swap(NewServer(store, opt)); old != nil {
		check(f.t, old.Close())
	}
}

func (f *fixture) through(intercept func(http.ResponseWriter, *http.Request, http.Handler)) {
	f.intercept.Store(&intercept)
}

func (f *fixture) cut() { _ = (*f.conn.Load()).Close() }

func (f *fixture) put(name string, data []byte) error {
	return f.Put(f.t.Context(), name, data, backend.PutOptions{})
}

func (f *fixture) upload(name string, data []byte) error {
	ctx := f.t.Context()
	u, err := f.Begin(ctx, name, int64(len(data)), backend.PutOptions{})
	if err != nil {
		return err
	}
	for n := 0; len(data) > 0 && err == nil; n++ {
		size := min(len(data), int(u.PartSize()))
		err, data = u.Put(ctx, n, data[:size]), data[size:]
	}
	if err == nil {
		err = u.Commit(ctx)
	}
	return errors.Join(err, u.Abort(ctx))
}

// holds looks in the directory, not through the service.
func (f *fixture) holds(name string, want []byte) {
	f.t.Helper()
	got, err := conformance.Read(f.t, f.store, name, 0, -1)
	if err != nil || !bytes.Equal(got, want) {
		f.t.Fatalf("%s holds %d bytes (%v), not the %d that were sent", name, len(got), err, len(want))
	}
}

// cutWriter cuts the connection once left bytes have gone out.
type cutWriter struct {
	http.ResponseWriter
	left int
	cut  func()
}

func (w *cutWriter) Write(p []byte) (int, error) {
	if len(p) <= w.left {
		w.left -= len(p)
		return w.ResponseWriter.Write(p)
	}
	_, _ = w.ResponseWriter.Write(p[:w.left])
	w.ResponseWriter.(http.Flusher).Flush()
	w.cut()
	return 0, net.ErrClosed
}
