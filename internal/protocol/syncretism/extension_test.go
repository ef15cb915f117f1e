package syncretism

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

func TestVaultOutlivesItsConnectionsButNotItsDirectory(t *testing.T) {
	dir := tree{"vault/a": ""}.write(t)
	root, err := openServedRoot(dir)
	must(t, err)
	defer root.Close()
	all := newVaults(root, true)
	defer all.close()
	visit := func(name string) any {
		service, release, err := all.open(t.Context(), dir+name)
		must(t, err)
		release()
		return service
	}
	first := visit("/vault")
	if visit("//vault/") != first {
		t.Error("a reconnecting client would lose its uploads")
	}
	must(t, os.RemoveAll(dir+"/vault"))
	if visit("/vault") == first {
		t.Error("the service still holds a directory that is gone")
	}
}

func TestReplacedRootIsNotServed(t *testing.T) {
	root := filepath.Join(tree{"data/a": ""}.write(t), "data")
	server := serve(t, root, func(s *Server) { s.config.Offer = ReadVaults })
	must(t, os.Rename(root, root+".old"))
	must(t, os.Mkdir(root, 0o700))
	_, _, err := server.client().DialVault(t.Context(), root)
	wantError(t, err, "moved or removed")
}

func TestPlainServerRefusesTheExtensionAndGoesOn(t *testing.T) {
	root := t.TempDir()
	server := serve(t, root)
	if _, _, err := server.client().DialVault(t.Context(), root); !errors.Is(err, ErrNoExtension) {
		t.Errorf("got %v", err)
	}
	must(t, server.pull(t, root, t.TempDir()))
}

func FuzzExtensionAnswer(f *testing.F) {
	for _, seed := range []string{"", "\x00no\x1b[2J", "\x01", "\x02", "\x03"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, answer []byte) {
		server := answering(t, func(conn *wire.Conn) { _ = conn.SendNow(answer) })
		stream, writable, err := server.client().DialVault(t.Context(), "/srv")
		if err != nil {
			return
		}
		defer stream.Close()
		if answer[0] == answerRefused || writable != (answer[0] == answerWritable) {
			t.Errorf("took %q for a yes, writable: %v", answer, writable)
		}
	})
}
