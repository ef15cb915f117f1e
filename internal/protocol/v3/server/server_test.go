package server_test

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"database/sql"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/protocol/v3/server"
	"github.com/quire-backup/quire/internal/protocol/v3/v3test"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

type site struct {
	t             *testing.T
	root, address string
	stop          func()
}

func start(t *testing.T, prepare ...func(*server.Server)) *site {
	s := &site{t: t, root: t.TempDir()}
	s.address, s.stop = v3test.Serve(t, s.root, server.Options{}, prepare...)
	return s
}

func (s *site) dial() *v3test.Raw { return v3test.Dial(s.t, s.address) }

// wantFile checks a client's file. Nil means that there is none.
func (s *site) wantFile(c *v3test.Raw, name string, want []byte) {
	s.t.Helper()
	got, err := os.ReadFile(filepath.Join(s.root, c.ID.String(), name))
	if (err != nil) != (want == nil) || !bytes.Equal(got, want) {
		s.t.Errorf("%s holds %.20q (%v), want %.20q", name, got, err, want)
	}
}

func (s *site) wantNothingIncoming() {
	s.t.Helper()
	if left, _ := os.ReadDir(filepath.Join(s.root, "incoming")); len(left) > 0 {
		s.t.Errorf("left behind: %v", left)
	}
}

func (s *site) query(query string) (result string) {
	s.t.Helper()
	db, err := sql.Open("sqlite", filepath.Join(s.root, "defensive.db"))
	v3test.Must(s.t, err)
	defer db.Close()
	v3test.Must(s.t, db.QueryRow(query).Scan(&result))
	return result
}

func TestReceiptsMatchTheVectors(t *testing.T) {
	s := start(t)
	c := s.dial().Register("alice")
	for _, file := range v3test.Load(t).Files {
		c.Upload("f", file.Plain)
		want := slices.Concat(c.ID[:], binary.LittleEndian.AppendUint32(nil, uint32(len(file.Cipher))),
			v3test.Name("f"), binary.LittleEndian.AppendUint32(nil, file.Checksum))
		if got := c.Expect(1603); !bytes.Equal(got, want) {
			t.Errorf("got %x, want %x", got, want)
		}
		c.Send(1029, v3test.Name("f"))
		if got := c.Expect(1604); wire.ID(got) != c.ID {
			t.Errorf("acknowledged to %x", got)
		}
		s.wantFile(c, "f", append([]byte{}, file.Plain...))
	}
}

func TestStateSurvivesARestart(t *testing.T) {
	s := start(t)
	c := s.dial().Register("alice")
	c.Store("kept", []byte("1"))
	c.Store("kept", []byte("2"))
	for _, name := range []string{"kept", "unconfirmed"} {
		c.Upload(name, []byte("3"))
		c.Expect(1603)
	}
	s.stop()
	want := fmt.Sprintf("%[1]s kept 1,%[1]s unconfirmed 0", c.ID)
	if got := s.query(`SELECT group_concat(ClientID || ' ' || FileName || ' ' || Verified ORDER BY ID) FROM files`); got != want {
		t.Errorf("files: %s", got)
	}
	if got := s.query(`SELECT PathName FROM files WHERE Verified`); got != filepath.Join(s.root, c.ID.String(), "kept") {
		t.Errorf("path: %s", got)
	}
	want = fmt.Sprintf(`^%s alice %X %X \d{4}-\d\d-\d\d \d\d:\d\d:\d\d$`, c.ID, []byte(v3test.Load(t).PublicKey), c.Key[:])
	got := s.query(`SELECT concat_ws(' ', ID, Name, hex(PublicKey), hex(AESKey), LastSeen) FROM clients`)
	if !regexp.MustCompile(want).MatchString(got) {
		t.Errorf("clients: %s", got)
	}

	v3test.Must(t, os.WriteFile(filepath.Join(s.root, "incoming", "crash.v3-upload"), nil, 0o600))
	s.address, _ = v3test.Serve(t, s.root, server.Options{})
	if again := s.dial().Reconnect(c.ID, "alice"); again.Key == c.Key {
		t.Error("the session key was used again")
	}
	s.wantFile(c, "kept", []byte("2"))
	s.wantNothingIncoming()
}

func TestAnotherProgramsTablesAreRefused(t *testing.T) {
	s := &site{t: t, root: t.TempDir()}
	s.query(`CREATE TABLE clients (id TEXT, client_name TEXT); SELECT 1`)
	if _, err := server.Open(t.Context(), s.root, server.Options{}); err == nil || !strings.Contains(err.Error(), "no such column") {
		t.Errorf("got %v", err)
	}
}

func TestNamesAndKeys(t *testing.T) {
	s := start(t)
	alice := s.dial().Register("alice")
	s.dial().Register("Alice")

	c := s.dial()
	c.Send(1025, v3test.Name("alice"))
	if payload := c.Expect(1601); len(payload) > 0 {
		t.Errorf("1601 came with %x", payload)
	}
	c.Send(1025, v3test.Name("keyless"))
	c.ID = wire.ID(c.Expect(1600))
	for _, user := range []string{"keyless", "alice", "nobody"} {
		c.Send(1027, v3test.Name(user))
		if id := c.Expect(1606); wire.ID(id) != c.ID {
			t.Errorf("1606 came with %x", id)
		}
	}
	for _, key := range [][]byte{nil, make([]byte, 160), make([]byte, 300)} {
		c.Send(1026, v3test.Name("keyless"), key)
		c.Expect(1607)
	}

	other, err := wire.GenerateKey()
	v3test.Must(t, err)
	public, _ := x509.MarshalPKIXPublicKey(&other.PublicKey)
	c.ID = alice.ID
	c.Send(1026, v3test.Name("alice"), public)
	c.Expect(1607)
	c.Reconnect(alice.ID, "alice")
}

func TestOAEPChoiceAndKeyOf162Bytes(t *testing.T) {
	key, err := rsa.GenerateKey(rand.Reader, 1024)
	v3test.Must(t, err)
	public, _ := x509.MarshalPKIXPublicKey(&key.PublicKey)
	for option, hash := range map[crypto.Hash]crypto.Hash{0: crypto.SHA256, crypto.SHA1: crypto.SHA1} {
		address, _ := v3test.Serve(t, t.TempDir(), server.Options{OAEP: option})
		c := v3test.Dial(t, address)
		c.Send(1025, v3test.Name("alice"))
		c.ID = wire.ID(c.Expect(1600))
		c.Send(1026, v3test.Name("alice"), public[:162])
		if session, err := rsa.DecryptOAEP(hash.New(), nil, key, c.Expect(1602)[16:], nil); len(session) != 32 {
			t.Errorf("%v: %v", hash, err)
		}
	}
}

func TestPacketsAreJoined(t *testing.T) {
	s := start(t)
	c := s.dial().Register("alice")
	for name, style := range map[string]struct {
		size, step      int
		ownSize, padded bool
	}{
		"total in the size field":    {size: 5000, step: 1024},
		"own size in the size field": {size: 5000, step: 1000, ownSize: true},
		"an empty last packet":       {size: 2040, step: 1024},
		"padded":                     {size: 200_000, step: 65269, padded: true},
		"padded with its own size":   {size: 5000, step: 1024, padded: true, ownSize: true},
		"one padded packet":          {size: 10, step: 65269, padded: true},
	} {
		plain := v3test.Bytes(style.size)
		ciphertext := v3test.Encrypt(c.Key[:], plain)
		count := len(ciphertext)/style.step + 1
		for n := range count {
			chunk := ciphertext[n*style.step : min((n+1)*style.step, len(ciphertext))]
			declared := len(ciphertext)
			if style.ownSize {
				declared = len(chunk)
			}
			payload := v3test.Packet(declared, len(plain), n+1, count, name, chunk)
			if style.padded {
				payload = append(payload, make([]byte, 65536-len(payload))...)
			}
			c.Send(1028, payload)
		}
		if size := binary.LittleEndian.Uint32(c.Expect(1603)[16:]); int(size) != len(ciphertext) {
			t.Errorf("%s: the receipt has the size %d", name, size)
		}
		c.Send(1029, v3test.Name(name))
		c.Expect(1604)
		s.wantFile(c, name, plain)
	}
}

func TestAttemptsAreNotCounted(t *testing.T) {
	s := start(t)
	c := s.dial().Register("alice")
	for range 4 {
		c.Upload("f", []byte("wrong"))
		c.Expect(1603)
		c.Send(1030, v3test.Name("f"))
	}
	c.Store("f", []byte("right"))
	s.wantFile(c, "f", []byte("right"))
}

func TestEarlierVersionStaysUntilConfirmation(t *testing.T) {
	s := start(t)
	c := s.dial().Register("alice")
	old := []byte("old")
	c.Store("f", old)
	c.Upload("f", []byte("new"))
	c.Expect(1603)
	s.wantFile(c, "f", old)

	other := s.dial().Reconnect(c.ID, "alice")
	for _, code := range []wire.Code{1029, 1030, 1031} {
		other.Send(code, v3test.Name("f"))
		other.Expect(1607)
	}
	c.Send(1031, v3test.Name("f"))
	c.Expect(1604)
	c.Send(1029, v3test.Name("f"))
	c.Expect(1607)

	// The other connection's key has not replaced this one's.
	c.Upload("f", []byte("never confirmed"))
	c.Expect(1603)
	c.Finish()

	ciphertext := v3test.Encrypt(other.Key[:], v3test.Bytes(500_000))
	cut := v3test.NewMessage(c.ID, 1028, v3test.Packet(len(ciphertext), 500_000, 1, 1, "f", ciphertext))
	cut.Payload = cut.Payload[:300_000]
	other.SendMessage(cut)
	other.Finish()
	s.wantFile(c, "f", old)
	s.wantNothingIncoming()
}

func TestBadRequestsAreRefusedOnce(t *testing.T) {
	s := start(t)
	c := s.dial().Register("alice")
	c.Store("f", []byte("old"))
	text := v3test.Encrypt(c.Key[:], v3test.Bytes(40))
	file := func(cipherSize, size, number, count int, name string, text []byte) v3test.Message {
		return v3test.NewMessage(c.ID, 1028, v3test.Packet(cipherSize, size, number, count, name, text))
	}
	named := func(name string) []v3test.Message { return []v3test.Message{file(48, 40, 1, 1, name, text)} }
	version2, stranger := v3test.NewMessage(c.ID, 1025, v3test.Name("bob")), named("f")[0]
	version2.Version, stranger.ID = 2, wire.ID{1}
	for name, requests := range map[string][]v3test.Message{
		"version":           {version2},
		"another id":        {stranger},
		"unknown code":      {v3test.NewMessage(c.ID, 1099, []byte("payload"))},
		"short name":        {v3test.NewMessage(c.ID, 1025, []byte("bob\x00"))},
		"unterminated name": {v3test.NewMessage(c.ID, 1025, bytes.Repeat([]byte("b"), 255))},
		"empty name":        {v3test.NewMessage(c.ID, 1025, v3test.Name(""))},
		"no packet head":    {v3test.NewMessage(c.ID, 1028, text)},
		"parent":            named("../f"),
		"two dots":          named("a..b"),
		"dot":               named("."),
		"absolute":          named(s.root + "2/f"),
		"backslash":         named(`a\f`),
		"not ASCII":         named("café"),
		"escape":            named("\x1b[2J"),
		"wrong key":         {file(48, 40, 1, 1, "f", v3test.Encrypt(make([]byte, 32), v3test.Bytes(40)))},
		"size too small":    {file(48, 39, 1, 1, "f", text)},
		"size too large":    {file(48, 1<<31-1, 1, 1, "f", text)},
		"ciphertext lies":   {file(1<<31-1, 40, 1, 1, "f", text)},
		"ciphertext short":  {file(48, 40, 1, 1, "f", text[:32])},
		"ciphertext long":   {file(48, 40, 1, 1, "f", append(slices.Clone(text), 1))},
		"packet 0":          {file(48, 40, 0, 1, "f", text)},
		"packet 2 of 1":     {file(48, 40, 2, 1, "f", text)},
		"no first packet":   {file(48, 40, 2, 3, "f", text[16:32]), file(48, 40, 3, 3, "f", text[32:])},
		"packet skipped":    {file(48, 40, 1, 3, "f", text[:16]), file(48, 40, 3, 3, "f", text[16:])},
		"name changes":      {file(48, 40, 1, 2, "f", text[:16]), file(48, 40, 2, 2, "g", text[16:])},
		"bad name in parts": {file(48, 40, 1, 2, "..", text[:16]), file(48, 40, 2, 2, "..", text[16:])},
	} {
		t.Log(name)
		for _, r := range requests {
			c.SendMessage(r)
		}
		c.Expect(1607)
		c.Send(1029, v3test.Name("f"))
		c.Expect(1607)
		c.Send(wire.Probe)
		c.Expect(wire.ProbeAnswered)
	}
	s.wantFile(c, "f", []byte("old"))
	s.wantNothingIncoming()
}

func TestLyingLengthIsRefusedBeforeItsPayload(t *testing.T) {
	s := start(t)
	for _, code := range []wire.Code{1025, 1026, 1027, 1028, 1029, wire.Extend} {
		c := s.dial().Register(fmt.Sprint("user", code))
		m := v3test.NewMessage(c.ID, code, v3test.Packet(16, 1, 1, 1, "f", nil))
		m.Size = 1<<32 - 1
		c.SendMessage(m)
		c.Expect(1607)
		c.Finish()
	}
}

func TestUploadNeedsAKeyFromTheSameConnection(t *testing.T) {
	s := start(t)
	alice, c := s.dial().Register("alice"), s.dial()
	c.ID, c.Key = alice.ID, alice.Key
	c.Upload("f", []byte("replayed"))
	c.Expect(1607)
}

func TestFiftyClientsAtOnce(t *testing.T) {
	s := start(t)
	var clients []*v3test.Raw
	var rests [][]byte
	for i := range 50 {
		c := s.dial().Register(fmt.Sprint("user", i))
		ciphertext := v3test.Encrypt(c.Key[:], v3test.Bytes(10_000+i))
		request := v3test.NewMessage(c.ID, 1028, v3test.Packet(len(ciphertext), 10_000+i, 1, 1, "f", ciphertext)).Bytes()
		_, err := io.Copy(c, bytes.NewReader(request[:5000]))
		v3test.Must(t, err)
		clients, rests = append(clients, c), append(rests, request[5000:])
	}
	for i, c := range slices.Backward(clients) {
		_, err := c.Write(rests[i])
		v3test.Must(t, err)
		c.Expect(1603)
		c.Send(1029, v3test.Name("f"))
		c.Expect(1604)
		s.wantFile(c, "f", v3test.Bytes(10_000+i))
	}
}
