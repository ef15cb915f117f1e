package syncretism

import (
	"context"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"

	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

// tree is the contents of regular files, by path.
type tree map[string]string

const testMtime = 1700000000

func (files tree) writeTo(t testing.TB, dir string) string {
	t.Helper()
	for name, contents := range files {
		name = filepath.Join(dir, name)
		must(t, os.MkdirAll(filepath.Dir(name), 0o755))
		must(t, os.WriteFile(name, []byte(contents), 0o644))
		must(t, os.Chmod(name, 0o644))
		must(t, os.Chtimes(name, time.Time{}, time.Unix(testMtime, 0)))
	}
	return dir
}

func (files tree) write(t testing.TB) string { return files.writeTo(t, t.TempDir()) }

func (files tree) check(t testing.TB, dir string) {
	t.Helper()
	found := tree{}
	must(t, filepath.WalkDir(dir, func(name string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		contents, err := os.ReadFile(name)
		found[filepath.ToSlash(name[len(dir)+1:])] = string(contents)
		return err
	}))
	if diff := cmp.Diff(files, found); diff != "" {
		t.Fatalf("-want +found\n%.2000s", diff)
	}
}

func listen(t testing.TB) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// running is a server on loopback, with the zero key.
type running struct {
	address  string
	warnings chan error
}

func serve(t testing.TB, root string, adjust ...func(*Server)) running {
	t.Helper()
	listener := listen(t)
	r := running{listener.Addr().String(), make(chan error, 1000)}
	server, err := NewServer(ServerConfig{Root: root, Warn: func(err error) { r.warnings <- err }})
	must(t, err)
	for _, change := range adjust {
		change(server)
	}
	done := make(chan error)
	go func() { done <- server.Serve(t.Context(), listener) }()
	t.Cleanup(func() {
		must(t, <-done)
		must(t, server.Close())
	})
	return r
}

func (r running) client() *Client { return NewClient(r.address, Key{}, false) }

func (r running) pull(t testing.TB, remote, local string) error {
	return r.client().Pull(t.Context(), filepath.ToSlash(remote), local, PullOptions{})
}

// ask makes a request as a client that the test then plays by hand.
func (r running) ask(t testing.TB, dir string, have ...entry) *wire.Conn {
	t.Helper()
	conn, err := r.client().connect(t.Context())
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.Send([]byte(dir)))
	for _, e := range have {
		must(t, sendEntry(conn, e))
	}
	must(t, sendEnd(conn))
	return conn
}

// scripted is a server that reads one request, sends these messages and hangs up.
func scripted(t testing.TB, messages ...[]byte) running {
	return puppet(t, func(conn *wire.Conn) {
		for _, m := range messages {
			_ = conn.SendNow(m) // The client may have seen enough.
		}
	})
}

// puppet is a server that reads a pull's list of files, and leaves the rest to answer.
func puppet(t testing.TB, answer func(*wire.Conn)) running {
	return answering(t, func(conn *wire.Conn) {
		if _, err := receiveList(conn, defaultLimits()); err != nil {
			t.Error(err)
		}
		answer(conn)
	})
}

// answering is a server that reads one client's first message, and leaves the rest to answer.
func answering(t testing.TB, answer func(*wire.Conn)) running {
	listener := listen(t)
	var server sync.WaitGroup
	t.Cleanup(server.Wait)
	context.AfterFunc(t.Context(), func() { _ = listener.Close() })
	server.Go(func() {
		socket, err := listener.Accept()
		if err != nil {
			return
		}
		defer socket.Close()
		conn, err := wire.Accept(socket, Key{}, wire.Fresh{})
		if err == nil {
			_, err = conn.Receive(maxPath)
		}
		if err != nil {
			t.Error(err)
			return
		}
		answer(conn)
	})
	return running{address: listener.Addr().String()}
}
