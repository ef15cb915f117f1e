package v3_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/backend"
	v3 "github.com/quire-backup/quire/backend/v3"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/protocol/v3/v3test"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

func received(t *testing.T, path string) backend.Backend {
	t.Helper()
	b, err := v3.OpenReceived(path, func(err error) { t.Errorf("warned: %v", err) })
	if b == nil {
		t.Fatalf("%s has no vault: %v", path, err)
	}
	return b
}

func wantOnly(t *testing.T, b backend.Backend, allowed backend.Access) {
	t.Helper()
	for _, need := range []backend.Access{backend.Read, backend.Write, backend.Remove, backend.Replicate} {
		err := b.(backend.Restricted).Allows(need)
		if need == allowed && err != nil || need != allowed && (!errors.Is(err, errors.ErrUnsupported) || !strings.Contains(hint.Of(err), "quire copy")) {
			t.Errorf("access %d: %v", need, err)
		}
	}
}

func TestServersRefuseTheProbeEitherWay(t *testing.T) {
	hangUp := func(code wire.Code, m v3test.Message) []v3test.Message {
		if code == wire.Probe {
			return nil
		}
		return []v3test.Message{m}
	}
	for _, s := range []*v3test.Plain{{}, {Edit: hangUp}} {
		b := open(t, config(t, s.Start(t).Address))
		wantOnly(t, b, backend.Replicate)
		put(t, b, "object", []byte("x"))
		wantOnly(t, received(t, s.Dir), backend.Read)
	}
}

func sendParts(t *testing.T, b backend.Backend, name string, data []byte, order ...int) backend.Upload {
	upload, err := b.Begin(t.Context(), name, int64(len(data)), backend.PutOptions{})
	v3test.Must(t, err)
	parts := slices.Collect(slices.Chunk(data, int(upload.PartSize())))
	for _, n := range order {
		v3test.Must(t, upload.Put(t.Context(), n, parts[n]))
	}
	return upload
}

func TestObjectsComeBackFromTheReceivedFolder(t *testing.T) {
	s := new(v3test.Plain).Start(t)
	b := open(t, config(t, s.Address))
	long := strings.Repeat("abcdefghi/", 79) + "0123456789"
	big := v3test.Bytes(2*backend.MaxPut + 5)
	put(t, b, long, []byte("long"))
	put(t, b, "empty", nil)
	put(t, b, "pack", big)
	v3test.Must(t, sendParts(t, b, "parts", big, 2, 0, 1).Commit(t.Context()))
	sendParts(t, b, "uncommitted", big[:backend.MaxPut+1], 0, 1)
	if err := sendParts(t, b, "incomplete", big, 2).Commit(t.Context()); err == nil {
		t.Error("committed an object with parts missing")
	}

	folder := received(t, s.Dir)
	wantNames(t, b, long, "empty", "pack", "parts")
	wantNames(t, folder, long, "empty", "pack", "parts")
	wantObject(t, folder, long, []byte("long"))
	wantObject(t, folder, "empty", nil)
	size := int64(len(big))
	for _, name := range []string{"pack", "parts"} {
		for _, r := range [][2]int64{{0, size}, {0, 2}, {backend.MaxPut - 1, 2}, {backend.MaxPut, 0}, {size - 9, 100}, {size + 1, 5}} {
			got, err := conformance.Read(t, folder, name, r[0], r[1])
			if err != nil || !bytes.Equal(got, big[min(r[0], size):min(r[0]+r[1], size)]) {
				t.Errorf("%s %v: %d bytes, %v", name, r, len(got), err)
			}
		}
	}
	if _, err := folder.Get(t.Context(), "uncommitted", 0, -1); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("an uncommitted object: %v", err)
	}
}

func TestLedgerKeepsACopyIncremental(t *testing.T) {
	s := new(v3test.Plain).Start(t)
	cfg := config(t, s.Address)
	b := open(t, cfg)
	put(t, b, ".MASTER_KEY", []byte("1"))
	put(t, b, "object", nil)

	// A crash tears the last line in the middle of its name.
	ledger := filepath.Join(cfg.StateDir, "*", "*.sent")
	text, _ := os.ReadFile(only(t, ledger))
	v3test.Must(t, os.WriteFile(only(t, ledger), text[:len(text)-3], 0o600))
	b = open(t, cfg)
	wantNames(t, b, ".MASTER_KEY")
	s.Requests()
	put(t, b, ".MASTER_KEY", []byte("1"))
	if got := s.Requests(); len(got) > 0 {
		t.Errorf("an unchanged object caused %v", got)
	}
	put(t, b, ".MASTER_KEY", []byte("2"))
	wantNames(t, open(t, cfg), ".MASTER_KEY")
	wantObject(t, received(t, s.Dir), ".MASTER_KEY", []byte("2"))

	remove(t, ledger)
	put(t, open(t, cfg), ".MASTER_KEY", []byte("3"))
	wantObject(t, received(t, s.Dir), ".MASTER_KEY", []byte("3"))
}

func TestUnconfirmedObjectIsNotInTheLedger(t *testing.T) {
	s := (&v3test.Plain{Edit: func(code wire.Code, m v3test.Message) []v3test.Message {
		if code == 1029 {
			m = v3test.NewMessage(m.ID, 1607)
		}
		return []v3test.Message{m}
	}}).Start(t)
	b := open(t, config(t, s.Address))
	if err := b.Put(t.Context(), "object", nil, backend.PutOptions{}); err == nil {
		t.Error("the put succeeded")
	}
	wantNames(t, b)
}

func TestDamagedPieceIsNamedAndReplacesNothing(t *testing.T) {
	for want, damage := range map[string]func([]byte) []byte{
		"bytes short":      func(b []byte) []byte { return b[:len(b)-1] },
		"label is damaged": func(b []byte) []byte { return bytes.Replace(b, []byte(`"key"`), []byte(`"kez"`), 1) },
	} {
		s := new(v3test.Plain).Start(t)
		b := open(t, config(t, s.Address))
		put(t, b, "key", []byte("old"))
		old := only(t, filepath.Join(s.Dir, "*"))
		put(t, b, "key", []byte("new"))
		files, _ := filepath.Glob(filepath.Join(s.Dir, "*"))
		newer := files[1-slices.Index(files, old)]
		data, _ := os.ReadFile(newer)
		v3test.Must(t, os.WriteFile(newer, damage(data), 0o600))

		var warning error
		folder, err := v3.OpenReceived(s.Dir, func(err error) { warning = err })
		v3test.Must(t, err)
		wantObject(t, folder, "key", []byte("old"))
		if warning == nil || !strings.Contains(warning.Error(), newer) || !strings.Contains(warning.Error(), want) {
			t.Errorf("warned %v, want %q", warning, want)
		}
	}
}

func TestFolderWithSeveralVaults(t *testing.T) {
	s := new(v3test.Plain).Start(t)
	cfg := config(t, s.Address)
	for _, vault := range []string{"alice@one", "alice@two", "bob@two"} {
		cfg.User, cfg.Name, _ = strings.Cut(vault, "@")
		put(t, open(t, cfg), "object", []byte(vault))
	}
	root := t.TempDir()
	v3test.Must(t, os.Rename(s.Dir, filepath.Join(root, wire.ID{1}.String())))
	for _, path := range []string{root, filepath.Join(root, "two")} {
		if _, err := v3.OpenReceived(path, nil); err == nil || !strings.Contains(err.Error(), "alice@two, bob@two") {
			t.Errorf("%s: %v", path, err)
		}
	}
	wantObject(t, received(t, filepath.Join(root, "one")), "object", []byte("alice@one"))
	wantObject(t, received(t, filepath.Join(root, "bob@two")), "object", []byte("bob@two"))
	for _, ordinary := range []string{filepath.Join(root, "new"), t.TempDir(), filepath.Join(root, "a", "b")} {
		if b, err := v3.OpenReceived(ordinary, nil); b != nil || err != nil {
			t.Errorf("%s: %v, %v", ordinary, b, err)
		}
	}
}

func TestSmallerPieces(t *testing.T) {
	s := new(v3test.Plain).Start(t)
	cfg := config(t, s.Address)
	cfg.PieceSize = 1000
	put(t, open(t, cfg), "object", v3test.Bytes(3001))
	wantObject(t, received(t, s.Dir), "object", v3test.Bytes(3001))
	if files, _ := os.ReadDir(s.Dir); len(files) != 4 {
		t.Errorf("sent %d pieces", len(files))
	}
}
