package v3test

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"testing"

	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// The encoders in this file are written apart from package wire's, so that each checks the other.

// Name is a name field.
func Name(name string) []byte { return append([]byte(name), make([]byte, 255-len(name))...) }

func uint32Field(n int) []byte { return binary.LittleEndian.AppendUint32(nil, uint32(n)) }
func uint16Field(n int) []byte { return binary.LittleEndian.AppendUint16(nil, uint16(n)) }

// NewMessage is a message whose header tells the truth. A response ignores id.
func NewMessage(id wire.ID, code wire.Code, payload ...[]byte) Message {
	joined := slices.Concat(payload...)
	return Message{wire.Header{ID: id, Version: 3, Code: code, Size: uint32(len(joined))}, joined}
}

// Bytes is the message on the wire.
func (m Message) Bytes() []byte {
	b := slices.Concat([]byte{m.Version}, uint16Field(int(m.Code)), uint32Field(int(m.Size)), m.Payload)
	if m.Code < 1600 {
		return append(m.ID[:], b...)
	}
	return b
}

// Packet is the payload of request 1028.
func Packet(cipherSize, originalSize, number, count int, name string, ciphertext []byte) []byte {
	return slices.Concat(uint32Field(cipherSize), uint32Field(originalSize), uint16Field(number), uint16Field(count), Name(name), ciphertext)
}

// Encrypt is AES-CBC with a zero IV and PKCS #7 padding.
func Encrypt(key, plain []byte) []byte {
	pad := 16 - len(plain)%16
	b := slices.Concat(plain, bytes.Repeat([]byte{byte(pad)}, pad))
	block, _ := aes.NewCipher(key)
	cipher.NewCBCEncrypter(block, make([]byte, 16)).CryptBlocks(b, b)
	return b
}

func decrypt(key, ciphertext []byte) []byte {
	b := slices.Clone(ciphertext)
	block, _ := aes.NewCipher(key)
	cipher.NewCBCDecrypter(block, make([]byte, 16)).CryptBlocks(b, b)
	return b[:len(b)-int(b[len(b)-1])]
}

// Raw is a client that sends just what the test says. Its key pair is the vectors'.
type Raw struct {
	net.Conn
	ID  wire.ID
	Key wire.SessionKey
	t   testing.TB
	tcp *net.TCPConn
}

// Dial connects a Raw, until the test ends.
func Dial(t testing.TB, address string) *Raw {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return &Raw{Conn: wire.Guard(conn), t: t, tcp: conn.(*net.TCPConn)}
}

// Send writes a request.
func (r *Raw) Send(code wire.Code, payload ...[]byte) {
	r.t.Helper()
	r.SendMessage(NewMessage(r.ID, code, payload...))
}

// SendMessage writes a request whose header may be false.
func (r *Raw) SendMessage(m Message) {
	r.t.Helper()
	_, err := r.Write(m.Bytes())
	Must(r.t, err)
}

// Expect reads a response with the given code, and returns its payload.
func (r *Raw) Expect(code wire.Code) []byte {
	r.t.Helper()
	m, err := readMessage(r, wire.ReadResponse)
	if err != nil || m.Code != code {
		r.t.Fatalf("got response %d (%v), want %d", m.Code, err, code)
	}
	return m.Payload
}

// Drain ends the connection, waits for the server to do the same, and returns what else it said.
func (r *Raw) Drain() []byte {
	r.t.Helper()
	Must(r.t, r.tcp.CloseWrite())
	rest, err := io.ReadAll(r)
	Must(r.t, err)
	return rest
}

// Finish is Drain for a server that should have nothing more to say.
func (r *Raw) Finish() {
	r.t.Helper()
	if rest := r.Drain(); len(rest) > 0 {
		r.t.Fatalf("the server went on with %x", rest)
	}
}

// Register registers user and obtains a session key.
func (r *Raw) Register(user string) *Raw {
	r.t.Helper()
	r.Send(1025, Name(user))
	r.ID = wire.ID(r.Expect(1600))
	r.Send(1026, Name(user), Load(r.t).PublicKey)
	return r.takeKey(1602)
}

// Reconnect obtains a session key.
func (r *Raw) Reconnect(id wire.ID, user string) *Raw {
	r.t.Helper()
	r.ID = id
	r.Send(1027, Name(user))
	return r.takeKey(1605)
}

func (r *Raw) takeKey(code wire.Code) *Raw {
	r.t.Helper()
	private, err := wire.ParsePrivateKey(Load(r.t).PrivateKey)
	Must(r.t, err)
	r.Key, err = wire.UnwrapSessionKey(private, r.Expect(code)[16:])
	Must(r.t, err)
	return r
}

// Upload sends a file in the strict form, and leaves the response unread.
func (r *Raw) Upload(name string, plain []byte) {
	r.t.Helper()
	ciphertext := Encrypt(r.Key[:], plain)
	r.Send(1028, Packet(len(ciphertext), len(plain), 1, 1, name, ciphertext))
}

// Store uploads a file and confirms it.
func (r *Raw) Store(name string, plain []byte) {
	r.t.Helper()
	r.Upload(name, plain)
	r.Expect(1603)
	r.Send(1029, Name(name))
	r.Expect(1604)
}
