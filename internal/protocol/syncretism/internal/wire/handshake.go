package wire

import (
	"crypto/mlkem"
	"crypto/subtle"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/agelas"
	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/kmac"
)

// Secret is what both ends share.
type Secret [32]byte

// Handshake is one of the two ways to agree on keys.
type Handshake int

// The handshakes.
const (
	MLKEM Handshake = iota
	Classic
)

// ErrWrongKey is a handshake that failed in the way that different secrets make it fail.
var ErrWrongKey = errors.New("the two ends do not have the same key")

const (
	randomSize = 32
	tokenSize  = 64
	// exchangeSize holds either way: the encapsulation key and the ciphertext are equally long.
	exchangeSize = randomSize + mlkem.CiphertextSize1024

	labelClassic = "SYNCRETISM.KDF"
	labelInitial = "SYNCRETISM.HANDSHAKE.INIT.KDF"
	labelFinal   = "SYNCRETISM.HANDSHAKE.FINAL.KDF"
)

// Connect performs the client's side of a handshake. In the classic one the server
// says nothing sealed, so a wrong key shows only as a closed connection afterwards.
func Connect(socket net.Conn, secret Secret, h Handshake, entropy Entropy) (*Conn, error) {
	c := newConn(socket)
	ours := entropy.Bytes(randomSize)
	c.unsent = slices.Clone(ours)
	if err := c.Flush(); err != nil {
		return nil, err
	}
	greeting, err := c.receiveClear(randomSize + tokenSize)
	if err != nil {
		return nil, err
	}
	c.out, c.in = h.firstKeys(secret, greeting[:randomSize], ours)
	if err := c.SendNow(greeting[randomSize:]); err != nil {
		return nil, err
	}
	if h == Classic {
		return c, nil
	}
	err = c.offerKEM(secret, entropy)
	if errors.Is(err, ErrClosed) || errors.Is(err, ErrDamaged) {
		return nil, ErrWrongKey
	}
	return c, err
}

func (c *Conn) offerKEM(secret Secret, entropy Entropy) error {
	public, decapsulate, err := entropy.NewKEM()
	if err != nil {
		return err
	}
	ours := entropy.Bytes(randomSize)
	if err := c.SendNow(slices.Concat(ours, public)); err != nil {
		return err
	}
	answer, err := c.ReceiveExactly(exchangeSize)
	if err != nil {
		return err
	}
	shared, err := decapsulate(answer[randomSize:])
	if err != nil {
		return err
	}
	c.out, c.in = derive(secret, labelFinal, shared, answer[:randomSize], ours)
	return nil
}

// Accept performs the server's side of whichever handshake the client uses.
func Accept(socket net.Conn, secret Secret, entropy Entropy) (*Conn, error) {
	c := newConn(socket)
	theirs, err := c.receiveClear(randomSize)
	if err != nil {
		return nil, err
	}
	ours, token := entropy.Bytes(randomSize), entropy.Bytes(tokenSize)
	c.unsent = slices.Concat(ours, token)
	if err := c.Flush(); err != nil {
		return nil, err
	}
	h, err := c.detect(secret, ours, theirs)
	if err != nil {
		return nil, err
	}
	echo, err := c.ReceiveExactly(tokenSize)
	if err != nil {
		return nil, err
	}
	if subtle.ConstantTimeCompare(echo, token) != 1 {
		return nil, ErrWrongKey
	}
	if h == Classic {
		return c, nil
	}
	return c, c.answerKEM(secret, entropy)
}

// detect adopts the keys under which the next message is as long as a token.
func (c *Conn) detect(secret Secret, server, client []byte) (Handshake, error) {
	sealed, err := c.peek(lengthSize)
	if err != nil {
		return 0, err
	}
	for _, h := range []Handshake{MLKEM, Classic} {
		c.in, c.out = h.firstKeys(secret, server, client)
		if trial := c.in; trial.openLength(sealed) == tokenSize+agelas.TagSize {
			return h, nil
		}
	}
	return 0, ErrWrongKey
}

func (c *Conn) answerKEM(secret Secret, entropy Entropy) error {
	offer, err := c.ReceiveExactly(exchangeSize)
	if err != nil {
		return err
	}
	shared, ciphertext, err := entropy.Encapsulate(offer[randomSize:])
	if err != nil {
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	ours := entropy.Bytes(randomSize)
	if err := c.SendNow(slices.Concat(ours, ciphertext)); err != nil {
		return err
	}
	c.in, c.out = derive(secret, labelFinal, shared, ours, offer[:randomSize])
	return nil
}

func (c *Conn) receiveClear(n int) ([]byte, error) {
	b, err := c.peek(n)
	if err != nil {
		return nil, err
	}
	b = slices.Clone(b)
	_, err = c.reader.Discard(n)
	return b, err
}

func (h Handshake) firstKeys(secret Secret, server, client []byte) (toServer, toClient direction) {
	if h == Classic {
		return derive(secret, labelClassic, nil, server, client)
	}
	return derive(secret, labelInitial, make([]byte, mlkem.SharedKeySize), server, client)
}

func derive(secret Secret, label string, shared, server, client []byte) (toServer, toClient direction) {
	const each, size = agelas.KeySize, 4 * agelas.KeySize
	keys := kmac.Sum256(secret[:], slices.Concat([]byte{size >> 8, size & 0xff}, shared, server, client), label, size)
	for i, d := range []*direction{&toServer, &toClient} {
		d.key = [each]byte(keys[i*each:])
		d.lengths.Reset((*[each]byte)(keys[(2+i)*each:]))
		d.nonce = 1
	}
	return toServer, toClient
}
