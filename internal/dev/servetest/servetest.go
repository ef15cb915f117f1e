// Package servetest starts the quire program as a Syncretism server, for tests.
package servetest

import (
	"crypto/rand"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/quire-backup/quire/internal/dev/binary"
)

// AnyPort asks for a free port on loopback.
const AnyPort = "127.0.0.1:0"

// Key returns a new key file.
func Key(t testing.TB) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "sync.key")
	if err := os.WriteFile(name, []byte(rand.Text()+rand.Text()), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

// Start runs quire with args, which must make it a server, until stop or the end of the test.
func Start(t testing.TB, args ...string) (address string, stop func()) {
	t.Helper()
	return Launch(t, binary.Command(t, binary.Env(t.TempDir()), args...))
}

// Launch is Start for a command that the test has prepared.
func Launch(t testing.TB, server *exec.Cmd) (address string, stop func()) {
	t.Helper()
	server.Args = append(server.Args, "--json")
	server.Stderr = t.Output()
	out, err := server.StdoutPipe()
	if err == nil {
		err = server.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	stop = sync.OnceFunc(func() {
		_ = server.Process.Kill() // It may have ended already.
		_ = server.Wait()
	})
	t.Cleanup(stop)
	var row struct{ Listening string }
	if err := json.NewDecoder(out).Decode(&row); err != nil {
		t.Fatalf("the server did not start: %v", err)
	}
	return row.Listening, stop
}
