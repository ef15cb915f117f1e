package wire

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
)

const (
	// ExtensionVersion is the one byte of ProbeAnswered, and the first of Extend.
	ExtensionVersion = 1
	// NonceSize is the length of the client's random value, which is the rest of Extend.
	NonceSize = 32
	// MaxCarried is the largest upload that the extension takes as one object or part.
	MaxCarried = 64 << 20

	maxRecord = 128 << 10
	tagSize   = 16
)

// The first byte of the record with which a server answers a client's first, and of the
// one that follows a Failure. The rest is a message.
const (
	StatusOK byte = iota
	StatusFailed
	StatusFull
)

// ErrForged is a record that fails authentication.
var ErrForged = errors.New("a message was altered, replayed or sealed under another key")

// Side is one end of a connection.
type Side bool

// The two ends.
const (
	Client Side = false
	Server Side = true
)

// Tunnel is a net.Conn inside the extension's records, which are sealed with AES-256-GCM.
// A record's nonce is its position, so none can be repeated, dropped or moved unnoticed.
// One goroutine may read while another writes.
type Tunnel struct {
	net.Conn
	side    Side
	id      ID
	in, out direction
	unread  []byte
}

type direction struct {
	aead     cipher.AEAD
	position uint64
	buf      []byte
}

// NewTunnel derives a key for each direction with HKDF-SHA256. The server chose key and
// the client chose nonce, so neither end accepts a recording of another connection.
func NewTunnel(conn net.Conn, side Side, id ID, key SessionKey, nonce []byte) (*Tunnel, error) {
	keys, err := hkdf.Key(sha256.New, key[:], nonce, "quire v3 extension 1 "+id.String(), 2*len(key))
	if err != nil {
		return nil, err
	}
	toServer, err := cipher.NewGCM(SessionKey(keys[:len(key)]).block())
	if err != nil {
		return nil, err
	}
	toClient, err := cipher.NewGCM(SessionKey(keys[len(key):]).block())
	t := &Tunnel{Conn: conn, side: side, id: id, in: direction{aead: toClient}, out: direction{aead: toServer}}
	if side == Server {
		t.in, t.out = t.out, t.in
	}
	return t, err
}

func (d *direction) nextNonce() []byte {
	d.position++
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), d.position-1)
}

// Send writes one record, which may be empty.
func (t *Tunnel) Send(data []byte) error {
	if size := len(data) + tagSize; t.side == Server {
		t.out.buf = AppendResponse(t.out.buf[:0], ServerRecord, size)
	} else {
		t.out.buf = AppendRequest(t.out.buf[:0], t.id, ClientRecord, int64(size))
	}
	t.out.buf = t.out.aead.Seal(t.out.buf, t.out.nextNonce(), data, nil)
	_, err := t.Conn.Write(t.out.buf)
	return err
}

// Receive reads one record, which is valid until the next call.
func (t *Tunnel) Receive() ([]byte, error) {
	read, want := ReadResponse, Header{Version: Version, Code: ServerRecord}
	if t.side == Server {
		read, want = ReadRequest, Header{ID: t.id, Version: Version, Code: ClientRecord}
	}
	h, err := read(t.Conn)
	if err != nil {
		return nil, err
	}
	if want.Size = h.Size; h != want || h.Size > maxRecord+tagSize {
		return nil, fmt.Errorf("expected a sealed record, and got message %d of %d bytes", h.Code, h.Size)
	}
	t.in.buf = slices.Grow(t.in.buf[:0], int(h.Size))[:h.Size]
	if _, err := io.ReadFull(t.Conn, t.in.buf); err != nil {
		return nil, fmt.Errorf("a record was cut short: %w", err)
	}
	data, err := t.in.aead.Open(t.in.buf[:0], t.in.nextNonce(), t.in.buf, nil)
	if err != nil {
		return nil, ErrForged
	}
	return data, nil
}

// Write sends p in as many records as it needs.
func (t *Tunnel) Write(p []byte) (n int, err error) {
	for record := range slices.Chunk(p, maxRecord) {
		if err := t.Send(record); err != nil {
			return n, err
		}
		n += len(record)
	}
	return n, nil
}

// Read returns bytes only from records that have been authenticated.
func (t *Tunnel) Read(p []byte) (n int, err error) {
	for len(t.unread) == 0 {
		if t.unread, err = t.Receive(); err != nil {
			return 0, err
		}
	}
	n = copy(p, t.unread)
	t.unread = t.unread[n:]
	return n, nil
}
