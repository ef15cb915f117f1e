package v3_test

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"github.com/quire-backup/quire/backend"
	v3 "github.com/quire-backup/quire/backend/v3"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/protocol/v3/server"
	"github.com/quire-backup/quire/internal/protocol/v3/v3test"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func config(t *testing.T, address string) v3.Config {
	return v3.Config{Address: address, User: "alice", Name: "vault", StateDir: t.TempDir()}
}

func open(t *testing.T, cfg v3.Config) backend.Backend {
	t.Helper()
	b, err := v3.Open(t.Context(), cfg)
	v3test.Must(t, err)
	t.Cleanup(func() { _ = b.Close() })
	return b
}

func put(t *testing.T, b backend.Backend, name string, data []byte) {
	t.Helper()
	v3test.Must(t, b.Put(t.Context(), name, data, backend.PutOptions{}))
}

func wantObject(t *testing.T, b backend.Backend, name string, want []byte) {
	t.Helper()
	if got, err := conformance.Read(t, b, name, 0, -1); err != nil || !bytes.Equal(got, want) {
		t.Errorf("%.40s holds %.20q (%v), want %.20q", name, got, err, want)
	}
}

func wantNames(t *testing.T, b backend.Backend, want ...string) {
	t.Helper()
	if got, err := conformance.Names(t, b, ""); err != nil || !slices.Equal(got, want) {
		t.Errorf("listed %q (%v), want %q", got, err, want)
	}
}

func TestConformance(t *testing.T) {
	conformance.Run(t, func(t *testing.T) backend.Backend {
		address, _ := v3test.Serve(t, t.TempDir(), server.Options{})
		return open(t, config(t, address))
	})
}

// behindProxy returns a vault whose messages pass through edit.
func behindProxy(t *testing.T, opt server.Options, edit func(v3test.Message) []v3test.Message) v3.Config {
	address, _ := v3test.Serve(t, t.TempDir(), opt)
	return config(t, v3test.Proxy(t, func() string { return address }, edit))
}

func TestObjectsTravelAsFilesAndTheRestIsSealed(t *testing.T) {
	var carried, verdicts, leaks atomic.Int64
	b := open(t, behindProxy(t, server.Options{}, func(m v3test.Message) []v3test.Message {
		switch {
		case m.Code == 1028:
			carried.Add(int64(m.Size))
		case m.Code == 1029:
			verdicts.Add(1)
		case bytes.Contains(m.Payload, []byte("telltale")):
			leaks.Add(1)
		}
		return []v3test.Message{m}
	}))
	put(t, b, "telltale", v3test.Bytes(2<<20))
	wantNames(t, b, "telltale")
	if carried.Load() != 2<<20+16+267 || verdicts.Load() > 0 || leaks.Load() > 0 {
		t.Errorf("%d bytes went as files, with %d verdicts and %d names in the clear", carried.Load(), verdicts.Load(), leaks.Load())
	}
}

func TestUsersAndVaultsAreApart(t *testing.T) {
	address, _ := v3test.Serve(t, t.TempDir(), server.Options{})
	cfg := config(t, address)
	put(t, open(t, cfg), "object", nil)
	otherVault, otherUser := cfg, cfg
	otherVault.Name, otherUser.User = "other", "Alice"
	wantNames(t, open(t, otherVault))
	wantNames(t, open(t, otherUser))
	wantNames(t, open(t, cfg), "object")
}

func TestTamperingChangesNothing(t *testing.T) {
	flip := func(at int) func(v3test.Message) []v3test.Message {
		return func(m v3test.Message) []v3test.Message {
			m.Payload[(at+len(m.Payload))%len(m.Payload)] ^= 1
			return []v3test.Message{m}
		}
	}
	replay := func(m v3test.Message) []v3test.Message { return []v3test.Message{m, m} }
	for name, c := range map[string]struct {
		code   wire.Code
		change func(v3test.Message) []v3test.Message
	}{
		"contents":          {1028, flip(300)},
		"padding":           {1028, flip(-1)},
		"a request":         {wire.ClientRecord, flip(0)},
		"a reply":           {wire.ServerRecord, flip(0)},
		"a request, twice":  {wire.ClientRecord, replay},
		"a reply, twice":    {wire.ServerRecord, replay},
		"an upload, hidden": {1603, func(m v3test.Message) []v3test.Message { m.Version++; return []v3test.Message{m} }},
	} {
		t.Run(name, func(t *testing.T) {
			var armed atomic.Bool
			b := open(t, behindProxy(t, server.Options{}, func(m v3test.Message) []v3test.Message {
				if m.Code == c.code && armed.CompareAndSwap(true, false) {
					return c.change(m)
				}
				return []v3test.Message{m}
			}))
			put(t, b, "object", []byte("old"))
			armed.Store(true)
			data := v3test.Bytes(5000)
			put(t, b, "object", data)
			wantObject(t, b, "object", data)
			if armed.Load() {
				t.Error("no message was changed")
			}
		})
	}
}

func TestDamageThatTheChecksumMissesIsNotCommitted(t *testing.T) {
	for name, hidden := range map[string]bool{"SHA-256": true, "checksum differs": false} {
		var (
			armed   atomic.Bool
			receipt []byte
		)
		b := open(t, behindProxy(t, server.Options{}, func(m v3test.Message) []v3test.Message {
			switch {
			case m.Code == 1603 && !armed.Load():
				receipt = m.Payload
			case m.Code == 1603 && hidden:
				copy(m.Payload[275:], receipt[275:])
			case m.Code == 1028 && armed.Load():
				m.Payload[300] ^= 1
			}
			return []v3test.Message{m}
		}))
		data := v3test.Bytes(5000)
		put(t, b, "object", data)
		armed.Store(true)
		if err := b.Put(t.Context(), "object", data, backend.PutOptions{}); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("got %v, want %q", err, name)
		}
		wantObject(t, b, "object", data)
	}
}

func TestRecordedServerIsNotBelieved(t *testing.T) {
	var (
		replaying atomic.Bool
		recorded  = map[wire.Code]v3test.Message{}
	)
	cfg := behindProxy(t, server.Options{}, func(m v3test.Message) []v3test.Message {
		if replaying.Load() && (m.Code == 1605 || m.Code == 1607) {
			m = recorded[map[wire.Code]wire.Code{1605: 1605, 1607: wire.ServerRecord}[m.Code]]
		} else if !replaying.Load() {
			recorded[m.Code] = m
		}
		return []v3test.Message{m}
	})
	open(t, cfg)
	replaying.Store(true)
	if _, err := v3.Open(t.Context(), cfg); !errors.Is(err, wire.ErrForged) {
		t.Errorf("got %v", err)
	}
}

func TestQuireServerCannotBePassedOffAsAnother(t *testing.T) {
	var armed atomic.Bool
	cfg := behindProxy(t, server.Options{}, func(m v3test.Message) []v3test.Message {
		if m.Code == wire.ProbeAnswered && armed.Load() {
			m = v3test.NewMessage(m.ID, 1607)
		}
		return []v3test.Message{m}
	})
	open(t, cfg)
	armed.Store(true)
	if _, err := v3.Open(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), "was a Quire server before") {
		t.Errorf("got %v", err)
	}
}

func TestServerRestartsAndMoves(t *testing.T) {
	root := t.TempDir()
	var current atomic.Pointer[string]
	address, stop := v3test.Serve(t, root, server.Options{})
	current.Store(new(address))
	cfg := config(t, v3test.Proxy(t, func() string { return *current.Load() }, func(m v3test.Message) []v3test.Message { return []v3test.Message{m} }))
	b := open(t, cfg)
	put(t, b, "before", []byte("1"))
	stop()
	cfg.Address, _ = v3test.Serve(t, root, server.Options{})
	current.Store(new(cfg.Address))
	put(t, b, "after", []byte("2"))
	v3test.Must(t, b.Flush(t.Context()))
	wantNames(t, open(t, cfg), "after", "before")
}

func TestWayBackFromALostMeInfo(t *testing.T) {
	root := t.TempDir()
	address, _ := v3test.Serve(t, root, server.Options{})
	lost, fresh := config(t, address), config(t, address)
	put(t, open(t, lost), "object", []byte("kept"))
	if _, err := v3.Open(t.Context(), fresh); !strings.Contains(hint.Of(err), "quire v3 reissue") {
		t.Fatalf("got %v, with the hint %q", err, hint.Of(err))
	}
	fresh.MeFile = filepath.Join(t.TempDir(), "me.info")
	_, err := server.Reissue(t.Context(), root, "alice", fresh.MeFile)
	v3test.Must(t, err)
	for user, to := range map[string]string{"alice": fresh.MeFile, "nobody": fresh.MeFile + "2"} {
		if _, err := server.Reissue(t.Context(), root, user, to); err == nil {
			t.Errorf("reissued %s to %s", user, to)
		}
	}
	wantObject(t, open(t, fresh), "object", []byte("kept"))
	if _, err := v3.Open(t.Context(), lost); !errors.Is(err, wire.ErrWrongKey) {
		t.Errorf("the lost file: %v", err)
	}
}

func TestOpenStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cfg := config(t, v3test.Listen(t, func(net.Conn) {
		cancel()
		<-t.Context().Done()
	}))
	if _, err := v3.Open(ctx, cfg); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	if files, _ := filepath.Glob(filepath.Join(cfg.StateDir, "*", "*")); len(files) > 0 {
		t.Errorf("left %v", files)
	}
}

func remove(t *testing.T, pattern string) {
	t.Helper()
	v3test.Must(t, os.Remove(only(t, pattern)))
}

func only(t *testing.T, pattern string) string {
	t.Helper()
	files, _ := filepath.Glob(pattern)
	if len(files) != 1 {
		t.Fatalf("%s matches %v", pattern, files)
	}
	return files[0]
}
