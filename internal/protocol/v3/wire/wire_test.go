package wire_test

import (
	"bytes"
	"crypto/x509"
	"errors"
	"io"
	"math"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quire-backup/quire/internal/protocol/v3/v3test"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

func TestKeysFromOtherLibraries(t *testing.T) {
	v := v3test.Load(t)
	private, err := wire.ParsePrivateKey(v.PrivateKey)
	v3test.Must(t, err)
	if public, _ := x509.MarshalPKIXPublicKey(&private.PublicKey); !bytes.Equal(public, v.PublicKey) {
		t.Errorf("the public key encodes as %x", public)
	}
	for _, wrapped := range [][]byte{v.WrappedSHA256, v.WrappedSHA1} {
		if key, err := wire.UnwrapSessionKey(private, wrapped); err != nil || !bytes.Equal(key[:], v.SessionKey) {
			t.Errorf("unwrapped %x, %v", key, err)
		}
	}
}

func TestGeneratedKeysFitTheirField(t *testing.T) {
	for range 10 {
		key, err := wire.GenerateKey()
		v3test.Must(t, err)
		if public, _ := x509.MarshalPKIXPublicKey(&key.PublicKey); len(public) != 160 {
			t.Fatalf("a public key of %d bytes", len(public))
		}
		if _, err := wire.UnwrapSessionKey(key, v3test.Load(t).WrappedSHA256); !errors.Is(err, wire.ErrWrongKey) {
			t.Fatalf("another's session key: %v", err)
		}
	}
}

func decrypt(ciphertext []byte, size, step int, key wire.SessionKey) ([]byte, uint32, error) {
	var plain bytes.Buffer
	d := wire.NewDecrypter(&plain, int64(size), key)
	for chunk := range slices.Chunk(ciphertext, step) {
		if err := d.Take(bytes.NewReader(chunk), int64(len(chunk))); err != nil {
			return nil, 0, err
		}
	}
	sum, err := d.Checksum()
	return plain.Bytes(), sum, err
}

func TestFilesFromOtherLibraries(t *testing.T) {
	v := v3test.Load(t)
	for _, file := range v.Files {
		var sent bytes.Buffer
		sum, err := wire.Encrypt(&sent, nil, bytes.NewReader(file.Plain), int64(len(file.Plain)), wire.SessionKey(v.SessionKey))
		if err != nil || sum != file.Checksum || !bytes.Equal(sent.Bytes(), file.Cipher) {
			t.Errorf("encrypting %d bytes: %x, %d, %v", len(file.Plain), sent.Bytes(), sum, err)
		}
		plain, sum, err := decrypt(file.Cipher, len(file.Plain), 5, wire.SessionKey(v.SessionKey))
		if err != nil || sum != file.Checksum || !bytes.Equal(plain, file.Plain) {
			t.Errorf("decrypting %d bytes: %x, %d, %v", len(file.Plain), plain, sum, err)
		}
	}
}

func TestFilesAroundTheChunkSize(t *testing.T) {
	key := wire.SessionKey{1}
	for _, size := range []int{128<<10 - 17, 128<<10 - 16, 128<<10 - 1, 128 << 10, 128<<10 + 1, 256 << 10} {
		data := v3test.Bytes(size)
		sent := bytes.NewBuffer(nil)
		_, err := wire.Encrypt(sent, []byte("odd"), bytes.NewReader(data), int64(size), key)
		if err != nil || !bytes.Equal(sent.Bytes(), append([]byte("odd"), v3test.Encrypt(key[:], data)...)) {
			t.Errorf("encrypting %d bytes went wrong: %v", size, err)
		}
		if plain, _, err := decrypt(sent.Bytes()[3:], size, 65269, key); err != nil || !bytes.Equal(plain, data) {
			t.Errorf("decrypting %d bytes went wrong: %v", size, err)
		}
	}
}

func TestLargestFileFitsOnePacket(t *testing.T) {
	payload := func(size int64) int64 { return wire.PacketHeadSize + wire.CipherSize(size) }
	if payload(wire.MaxFileSize) > math.MaxUint32 || payload(wire.MaxFileSize+1) <= math.MaxUint32 {
		t.Errorf("the limit is %d", int64(wire.MaxFileSize))
	}
}

func TestGuardEndsOnlyAStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		defer near.Close()
		go func() {
			for range 5 {
				time.Sleep(59 * time.Second)
				_, _ = far.Read(make([]byte, 1))
			}
		}()
		conn := wire.Guard(near)
		if _, err := conn.Write(make([]byte, 5)); err != nil {
			t.Errorf("a slow write: %v", err)
		}
		for _, stalled := range []func([]byte) (int, error){conn.Read, conn.Write} {
			start := time.Now()
			if _, err := stalled(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(start) != time.Minute {
				t.Errorf("after %v: %v", time.Since(start), err)
			}
		}
	})
}

// tape is a connection that plays back what was written to it.
type tape struct {
	net.Conn
	data *bytes.Buffer
}

func (c tape) Read(p []byte) (int, error)  { return c.data.Read(p) }
func (c tape) Write(p []byte) (int, error) { return c.data.Write(p) }

func tunnelOver(t testing.TB, data *bytes.Buffer, side wire.Side, key, nonce byte) *wire.Tunnel {
	tunnel, err := wire.NewTunnel(tape{data: data}, side, wire.ID{7}, wire.SessionKey{key}, []byte{nonce})
	v3test.Must(t, err)
	return tunnel
}

func records(t testing.TB, side wire.Side, texts ...string) (sealed [][]byte) {
	var data bytes.Buffer
	tunnel := tunnelOver(t, &data, side, 1, 1)
	for _, text := range texts {
		v3test.Must(t, tunnel.Send([]byte(text)))
		sealed = append(sealed, slices.Clone(data.Next(data.Len())))
	}
	return sealed
}

func TestTunnelYieldsOnlyWhatWasSentInOrder(t *testing.T) {
	r := records(t, wire.Server, "one", "two")
	altered := slices.Clone(r[1])
	altered[8] ^= 1
	reflected := append(wire.AppendResponse(nil, wire.ServerRecord, 19), records(t, wire.Client, "one")[0][23:]...)
	for name, c := range map[string]struct {
		stream     []byte
		key, nonce byte
		text, err  string
	}{
		"whole":           {slices.Concat(r...), 1, 1, "onetwo", ""},
		"replayed":        {slices.Concat(r[0], r[0]), 1, 1, "one", "replayed"},
		"dropped":         {r[1], 1, 1, "", "replayed"},
		"altered":         {slices.Concat(r[0], altered), 1, 1, "one", "altered"},
		"reflected":       {reflected, 1, 1, "", "another key"},
		"another key":     {r[0], 2, 1, "", "another key"},
		"another nonce":   {r[0], 1, 2, "", "replayed"},
		"cut":             {slices.Concat(r[0], r[1][:12]), 1, 1, "one", "cut short"},
		"impossible size": {wire.AppendResponse(nil, wire.ServerRecord, 1<<30), 1, 1, "", "1073741824 bytes"},
	} {
		text, err := io.ReadAll(tunnelOver(t, bytes.NewBuffer(c.stream), wire.Client, c.key, c.nonce))
		if string(text) != c.text || (err == nil) != (c.err == "") || err != nil && !strings.Contains(err.Error(), c.err) {
			t.Errorf("%s: got %q, %v", name, text, err)
		}
	}
}
