package v3test

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1"
	"crypto/x509"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/quire-backup/quire/internal/protocol/v3/cksum"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// Plain is a server without the extension, and with the habits of the public ones taken
// together: OAEP with SHA-1, one session key for each client, one file on a connection,
// at most 16 MiB in a packet, and one folder in which a file is overwritten on arrival.
type Plain struct {
	Address, Dir string
	// Edit, if set, returns what to send in a response's place. Nothing means hanging up.
	Edit func(request wire.Code, response Message) []Message

	mu       sync.Mutex
	clients  map[wire.ID]*plainClient
	requests []wire.Code
}

type plainClient struct {
	name   string
	public *rsa.PublicKey
	key    []byte
}

// Start serves until the test ends.
func (p *Plain) Start(t testing.TB) *Plain {
	t.Helper()
	p.Dir, p.clients = t.TempDir(), map[wire.ID]*plainClient{}
	p.Address = Listen(t, p.serve)
	return p
}

// Requests returns the codes of the requests since it was last called.
func (p *Plain) Requests() []wire.Code {
	p.mu.Lock()
	defer p.mu.Unlock()
	requests := p.requests
	p.requests = nil
	return requests
}

func (p *Plain) serve(conn net.Conn) {
	for {
		request, err := readMessage(conn, wire.ReadRequest)
		if err != nil {
			return
		}
		p.mu.Lock()
		p.requests = append(p.requests, request.Code)
		responses := []Message{p.answer(request)}
		if p.Edit != nil {
			responses = p.Edit(request.Code, responses[0])
		}
		p.mu.Unlock()
		for _, response := range responses {
			if response.Code != 0 {
				_, _ = conn.Write(response.Bytes()) // the next read fails too
			}
		}
		if len(responses) == 0 || request.Code == 1029 && responses[0].Code == 1604 {
			return
		}
	}
}

func nameIn(field []byte) string { return string(bytes.TrimRight(field[:255], "\x00")) }

// answer returns a message with no code for no answer.
func (p *Plain) answer(r Message) Message {
	reply := func(code wire.Code, payload ...[]byte) Message { return NewMessage(r.ID, code, payload...) }
	c := p.clients[r.ID]
	switch {
	case r.Code == 1025:
		for _, other := range p.clients {
			if other.name == nameIn(r.Payload) {
				return reply(1601)
			}
		}
		_, _ = rand.Read(r.ID[:])
		p.clients[r.ID] = &plainClient{name: nameIn(r.Payload)}
		return reply(1600, r.ID[:])
	case r.Code == 1027 && (c == nil || c.public == nil):
		return reply(1606, r.ID[:])
	case c == nil:
	case r.Code == 1026 && r.Size == 255+160:
		public, _ := x509.ParsePKIXPublicKey(r.Payload[255:])
		c.public = public.(*rsa.PublicKey)
		return reply(1602, r.ID[:], c.newKey())
	case r.Code == 1027:
		return reply(1605, r.ID[:], c.newKey())
	case r.Code == 1028 && r.Size <= 16<<20:
		plain := decrypt(c.key, r.Payload[267:])
		if os.WriteFile(filepath.Join(p.Dir, c.name+" - "+nameIn(r.Payload[12:])), plain, 0o600) == nil {
			var sum cksum.Digest
			_, _ = sum.Write(plain)
			return reply(1603, r.ID[:], r.Payload[:4], r.Payload[12:267], uint32Field(int(sum.Sum32())))
		}
	case r.Code == 1030:
		return Message{}
	case slices.Contains([]wire.Code{1029, 1031}, r.Code):
		return reply(1604, r.ID[:])
	}
	return reply(1607)
}

func (c *plainClient) newKey() []byte {
	c.key = make([]byte, 32)
	_, _ = rand.Read(c.key)
	wrapped, _ := rsa.EncryptOAEP(sha1.New(), rand.Reader, c.public, c.key, nil)
	return wrapped
}
