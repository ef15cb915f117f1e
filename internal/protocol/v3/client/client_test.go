package client_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/protocol/v3/client"
	"github.com/quire-backup/quire/internal/protocol/v3/server"
	"github.com/quire-backup/quire/internal/protocol/v3/v3test"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

type user struct {
	client.Config
	refusals int
}

func newUser(t testing.TB, address string) *user {
	u := &user{}
	u.Config = client.Config{Address: address, User: "alice", MePath: filepath.Join(t.TempDir(), "me.info"), Refused: func() { u.refusals++ }}
	return u
}

func source(data []byte) client.Source {
	return client.Source{Name: "f", Size: int64(len(data)), Open: func() io.Reader { return bytes.NewReader(data) }}
}

func (u *user) send(ctx context.Context, src client.Source) error {
	c, err := client.Connect(ctx, u.Config)
	if err != nil {
		return err
	}
	defer c.HangUp()
	_, err = c.Send(ctx, src)
	return err
}

func (u *user) useVectorKey(t testing.TB, id wire.ID) {
	v3test.Must(t, os.WriteFile(u.MePath, []byte("alice\n"+id.String()+"\n"+v3test.Load(t).PrivateKeyBase64), 0o600))
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if (err == nil) != (text == "") || err != nil && !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want %q", err, text)
	}
}

// Each request is taken with a single read, as the server does that fails when a header
// and its payload arrive apart.
func TestRequestsMatchTheVectorsAndComeInOnePiece(t *testing.T) {
	v, id, name := v3test.Load(t), wire.ID{9}, v3test.Name("f")
	for i, file := range v.Files {
		size := len(file.Cipher)
		number := func(n uint32) []byte { return binary.LittleEndian.AppendUint32(nil, n) }
		conversation := []v3test.Message{
			v3test.NewMessage(id, 1027, v3test.Name("alice")),
			v3test.NewMessage(id, 1605, id[:], [][]byte{v.WrappedSHA256, v.WrappedSHA1}[i%2]),
			v3test.NewMessage(id, 1028, v3test.Packet(size, len(file.Plain), 1, 1, "f", file.Cipher)),
			v3test.NewMessage(id, 1603, id[:], number(uint32(size)), name, number(file.Checksum)),
			v3test.NewMessage(id, 1029, name),
			v3test.NewMessage(id, 1604, id[:]),
		}
		u := newUser(t, v3test.Listen(t, func(conn net.Conn) {
			for turn := range slices.Chunk(conversation, 2) {
				got := make([]byte, 4096)
				if n, _ := conn.Read(got); !bytes.Equal(got[:n], turn[0].Bytes()) {
					t.Errorf("request %d came as %x", turn[0].Code, got[:n])
				}
				_, _ = conn.Write(turn[1].Bytes())
			}
		}))
		u.useVectorKey(t, id)
		v3test.Must(t, u.send(t.Context(), source(file.Plain)))
	}
}

type edit = func(wire.Code, v3test.Message) []v3test.Message

// instead changes the responses to the first few requests with a code.
func instead(code wire.Code, times int, change func(*v3test.Message)) edit {
	return func(request wire.Code, m v3test.Message) []v3test.Message {
		if request == code && times > 0 {
			if times--; change == nil {
				return nil
			}
			change(&m)
		}
		return []v3test.Message{m}
	}
}

func become(code wire.Code, payload ...[]byte) func(*v3test.Message) {
	return func(m *v3test.Message) { *m = v3test.NewMessage(m.ID, code, payload...) }
}

func spoilChecksum(m *v3test.Message) { m.Payload[len(m.Payload)-1]++ }

func TestAgainstServersThatDifferOrFail(t *testing.T) {
	spoilOnce, acknowledge := instead(1028, 1, spoilChecksum), instead(1030, 1, become(1604, make([]byte, 16)))
	type codes = []wire.Code
	plain := codes{1025, 1026, 1028, 1029}
	for name, c := range map[string]struct {
		edit     edit
		requests codes
		refusals int
		err      string
	}{
		"OAEP with SHA-1":       {requests: plain},
		"size 0 for 1600":       {edit: instead(1025, 1, func(m *v3test.Message) { m.Size = 0 }), requests: plain},
		"a name after 1604":     {edit: instead(1029, 1, func(m *v3test.Message) { m.Payload = append(m.Payload, v3test.Name("f")...) }), requests: plain},
		"two wrong checksums":   {edit: instead(1028, 2, spoilChecksum), requests: codes{1025, 1026, 1028, 1030, 1028, 1030, 1028, 1029}},
		"three wrong checksums": {instead(1028, 3, spoilChecksum), codes{1025, 1026, 1028, 1030, 1028, 1030, 1028, 1031}, 0, "checksum differs"},
		"1604 for 1030": {
			edit: func(code wire.Code, m v3test.Message) []v3test.Message {
				return acknowledge(code, spoilOnce(code, m)[0])
			},
			requests: codes{1025, 1026, 1028, 1030, 1028, 1029},
		},
		"name taken":       {instead(1025, 3, become(1601)), codes{1025, 1025, 1025}, 3, "name is taken"},
		"key refused once": {instead(1026, 1, become(1607)), codes{1025, 1026, 1026, 1028, 1029}, 1, ""},
		"file refused":     {instead(1028, 3, become(1607)), codes{1025, 1026, 1028, 1028, 1028}, 3, "1607"},
		"1029 refused":     {instead(1029, 3, become(1607)), codes{1025, 1026, 1028, 1029, 1029, 1029}, 3, "1607"},
		"hangs up once":    {instead(1029, 1, nil), codes{1025, 1026, 1028, 1029, 1027, 1028, 1029}, 0, ""},
		"always hangs up":  {instead(1028, 3, nil), codes{1025, 1026, 1028, 1027, 1028, 1027, 1028}, 0, "closed the connection"},
		"wrong version":    {instead(1026, 3, func(m *v3test.Message) { m.Version = 4 }), codes{1025, 1026, 1026, 1026}, 0, "version 4"},
		"lying size":       {instead(1026, 3, func(m *v3test.Message) { m.Size = 1 << 31 }), codes{1025, 1026, 1026, 1026}, 0, "impossible size"},
		"wrong key":        {instead(1026, 3, spoilChecksum), codes{1025, 1026, 1026, 1026}, 0, "private key does not match"},
	} {
		t.Run(name, func(t *testing.T) {
			s := (&v3test.Plain{Edit: c.edit}).Start(t)
			u := newUser(t, s.Address)
			data := v3test.Bytes(300_000)
			wantError(t, u.send(t.Context(), source(data)), c.err)
			if got := s.Requests(); !slices.Equal(got, c.requests) || u.refusals != c.refusals {
				t.Errorf("made the requests %v, and saw %d refusals", got, u.refusals)
			}
			if got, err := os.ReadFile(filepath.Join(s.Dir, "alice - f")); c.err == "" && !bytes.Equal(got, data) {
				t.Errorf("the file did not arrive: %v", err)
			}
		})
	}
}

func TestNeverRegistersWhileMeInfoExists(t *testing.T) {
	s := new(v3test.Plain).Start(t)
	u := newUser(t, s.Address)
	u.useVectorKey(t, wire.ID{1})
	wantError(t, u.send(t.Context(), source(nil)), "1606")
	v3test.Must(t, os.WriteFile(u.MePath, []byte("damaged"), 0o600))
	wantError(t, u.send(t.Context(), source(nil)), "me.info")
	if got := s.Requests(); !slices.Equal(got, []wire.Code{1027, 1027, 1027}) || u.refusals != 3 {
		t.Errorf("made the requests %v, and saw %d refusals", got, u.refusals)
	}
}

func TestInterruptedRegistrationCarriesOn(t *testing.T) {
	for _, lost := range []wire.Code{1026, 1602} {
		address, _ := v3test.Serve(t, t.TempDir(), server.Options{})
		ctx, interrupt := context.WithCancel(t.Context())
		u := newUser(t, v3test.Proxy(t, func() string { return address }, func(m v3test.Message) []v3test.Message {
			if m.Code == lost {
				interrupt()
				return nil
			}
			return []v3test.Message{m}
		}))
		if err := u.send(ctx, source(nil)); !errors.Is(err, context.Canceled) {
			t.Errorf("the first run: %v", err)
		}
		u.Address = address
		v3test.Must(t, u.send(t.Context(), source(nil)))
		if files, _ := filepath.Glob(filepath.Join(filepath.Dir(u.MePath), "*")); !slices.Equal(files, []string{u.MePath}) {
			t.Errorf("left %v", files)
		}
	}
}

func TestNoNameIsClaimedThatCannotBeKept(t *testing.T) {
	s := new(v3test.Plain).Start(t)
	u := newUser(t, s.Address)
	u.MePath = filepath.Join(t.TempDir(), "missing", "me.info")
	wantError(t, u.send(t.Context(), source(nil)), "cannot write")
	if got := s.Requests(); len(got) > 0 {
		t.Errorf("made the requests %v", got)
	}
}

func TestFilesThatTheProtocolCannotCarry(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"huge", "café", "a..b", "fine"} {
		v3test.Must(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	v3test.Must(t, os.Truncate(filepath.Join(dir, "huge"), 4<<30))
	for name, want := range map[string]string{"/huge": "at most", "/café": "ASCII", "/a..b": `".."`, "": "not a regular file", `\fine`: ""} {
		_, file, err := client.OpenFile(dir + name)
		if wantError(t, err, want); err == nil {
			v3test.Must(t, file.Close())
		}
	}
}

func TestFileThatChangesIsNotConfirmed(t *testing.T) {
	for _, size := range []int64{10, 400_000} {
		s := new(v3test.Plain).Start(t)
		path := filepath.Join(t.TempDir(), "f")
		v3test.Must(t, os.WriteFile(path, v3test.Bytes(300_000), 0o600))
		src, file, err := client.OpenFile(path)
		v3test.Must(t, err)
		v3test.Must(t, os.Truncate(path, size))
		wantError(t, newUser(t, s.Address).send(t.Context(), src), "changed while")
		v3test.Must(t, file.Close())
		if got := s.Requests(); slices.Contains(got, 1029) {
			t.Errorf("made the requests %v", got)
		}
	}
}

// FuzzResponses gives the client any bytes in answer to an upload.
func FuzzResponses(f *testing.F) {
	v, id := v3test.Load(f), wire.ID{9}
	receipt := wire.Receipt{ID: id, CipherSize: 16, Name: "f", Checksum: v.Files[0].Checksum}.Append(nil)
	f.Add(append(v3test.NewMessage(id, 1603, receipt).Bytes(), v3test.NewMessage(id, 1604, id[:]).Bytes()...))
	f.Add(v3test.NewMessage(id, 1607).Bytes())
	f.Fuzz(func(t *testing.T, responses []byte) {
		u := newUser(t, v3test.Listen(t, func(conn net.Conn) {
			_, _ = conn.Write(append(v3test.NewMessage(id, 1605, id[:], v.WrappedSHA256).Bytes(), responses...))
			_ = conn.(*net.TCPConn).CloseWrite()
			_, _ = io.Copy(io.Discard, conn)
		}))
		u.useVectorKey(t, id)
		if u.send(t.Context(), source(nil)) == nil && !bytes.Contains(responses, receipt[len(receipt)-4:]) {
			t.Error("succeeded without the right checksum")
		}
	})
}
