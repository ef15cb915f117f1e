package wire_test

import (
	"bytes"
	"crypto"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/protocol/v3/v3test"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

func FuzzHeaders(f *testing.F) {
	f.Add(v3test.NewMessage(wire.ID{1}, 1025, v3test.Name("a")).Bytes())
	f.Add(v3test.NewMessage(wire.ID{}, 1607).Bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		if h, err := wire.ReadRequest(bytes.NewReader(b)); err == nil && h.Version == 3 {
			if !bytes.HasPrefix(b, wire.AppendRequest(nil, h.ID, h.Code, int64(h.Size))) {
				t.Errorf("read the request as %+v", h)
			}
		}
		if h, err := wire.ReadResponse(bytes.NewReader(b)); err == nil && !bytes.HasPrefix(b, wire.AppendResponse(nil, h.Code, int(h.Size))) {
			t.Errorf("read the response as %+v", h)
		}
	})
}

func FuzzPacket(f *testing.F) {
	f.Add(v3test.Packet(16, 1, 1, 1, "a.txt", nil))
	f.Add(v3test.Packet(16, 1, 1, 1, "../a", nil))
	f.Fuzz(func(t *testing.T, b []byte) {
		var head [wire.PacketHeadSize]byte
		copy(head[:], b)
		p, err := wire.ParsePacket(head)
		if err != nil {
			return
		}
		again, err := wire.ParsePacket([wire.PacketHeadSize]byte(p.Append(nil)))
		if err != nil || again != p || filepath.Dir(filepath.Join("dir", p.Name)) != "dir" {
			t.Errorf("accepted %+v", p)
		}
	})
}

func FuzzReceipt(f *testing.F) {
	f.Add(wire.Receipt{Name: "a", Checksum: 5}.Append(nil))
	f.Fuzz(func(t *testing.T, b []byte) {
		if r, err := wire.ParseReceipt(b); err == nil {
			if again, err := wire.ParseReceipt(r.Append(nil)); err != nil || again != r {
				t.Errorf("accepted %+v", r)
			}
		}
	})
}

func FuzzPublicKey(f *testing.F) {
	f.Add([]byte(v3test.Load(f).PublicKey))
	f.Fuzz(func(t *testing.T, b []byte) {
		if key, err := wire.ParsePublicKey(b); err == nil {
			if _, wrapped, err := wire.NewSessionKey(key, crypto.SHA256); err == nil && len(wrapped) != wire.WrappedKeySize {
				t.Errorf("a wrapped key of %d bytes", len(wrapped))
			}
		}
	})
}

func FuzzDecrypter(f *testing.F) {
	key := wire.SessionKey{}
	f.Add(v3test.Encrypt(key[:], []byte("hello")), uint16(5), uint8(3))
	f.Fuzz(func(t *testing.T, ciphertext []byte, size uint16, step uint8) {
		plain, _, err := decrypt(ciphertext, int(size), int(step)+1, key)
		if err == nil && (len(plain) != int(size) || !bytes.Equal(v3test.Encrypt(key[:], plain), ciphertext)) {
			t.Errorf("accepted %x", plain)
		}
	})
}

func FuzzTunnel(f *testing.F) {
	f.Add(slices.Concat(records(f, wire.Server, "one", "two")...), false)
	f.Add(slices.Concat(records(f, wire.Client, "one", "two")...), true)
	f.Fuzz(func(t *testing.T, b []byte, side bool) {
		if text, _ := io.ReadAll(tunnelOver(t, bytes.NewBuffer(b), wire.Side(side), 1, 1)); !strings.HasPrefix("onetwo", string(text)) {
			t.Errorf("accepted %q", text)
		}
	})
}
