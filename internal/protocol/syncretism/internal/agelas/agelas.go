// Package agelas implements Syncretism's cipher, a duplex construction over Keccak.
//
// The cipher is experimental. The package sits below a second internal directory so
// that the compiler keeps the rest of Quire from using it.
package agelas

import (
	"crypto/subtle"
	"encoding/binary"
)

// Sizes in bytes.
const (
	KeySize = 64
	TagSize = 32
)

// span is how much of each pad meets the text. The rest carries the counter and the domain.
const span = 128

// The last byte of every absorbed block says what the block is.
const (
	domainFirstKey   = 0x01
	domainSecondKey  = 0x03
	domainText       = 0x07
	domainAssociated = 0x0f
	domainTotal      = 0x1f
	domainLastText   = 0x3f
)

// Cipher is one running context. It must be Reset before use.
type Cipher struct {
	sponge     sponge
	pad        [rate]byte
	offset     int
	counter    uint64
	associated uint64
	enciphered uint64
	secondKey  [KeySize / 2]byte
}

// Reset starts a fresh context under key.
func (c *Cipher) Reset(key *[KeySize]byte) {
	*c = Cipher{secondKey: [KeySize / 2]byte(key[KeySize/2:])}
	c.absorbKey(key[:KeySize/2], domainFirstKey)
	copy(c.pad[:], c.sponge.peek())
}

// Associate authenticates data, of at most 131 bytes, without enciphering it.
func (c *Cipher) Associate(data []byte) {
	c.sponge.absorbFrame(data, domainAssociated)
	c.associated += uint64(len(data))
}

// Encipher replaces the plaintext in b with its ciphertext.
func (c *Cipher) Encipher(b []byte) {
	for len(b) > 0 {
		pad := c.take(len(b))
		text := b[:len(pad)]
		subtle.XORBytes(text, text, pad)
		subtle.XORBytes(pad, pad, text) // The pad keeps the plaintext.
		b = b[len(pad):]
	}
}

// Decipher replaces the ciphertext in b with its plaintext.
func (c *Cipher) Decipher(b []byte) {
	for len(b) > 0 {
		pad := c.take(len(b))
		subtle.XORBytes(pad, pad, b[:len(pad)])
		b = b[copy(b, pad):]
	}
}

// Tag ends the context and returns what authenticates all that went through it.
func (c *Cipher) Tag() [TagSize]byte {
	var total [8]byte
	for _, n := range [...]uint64{c.associated, c.enciphered} {
		binary.BigEndian.PutUint64(total[:], n)
		c.sponge.absorbFrame(total[:], domainTotal)
	}
	c.turn(domainLastText)
	c.absorbKey(c.secondKey[:], domainSecondKey)
	return [TagSize]byte(c.sponge.peek())
}

// take returns the next unused bytes of the pad: at least one, and at most n.
func (c *Cipher) take(n int) []byte {
	if c.offset == span {
		c.turn(domainText)
	}
	pad := c.pad[c.offset:min(span, c.offset+n)]
	c.offset += len(pad)
	c.enciphered += uint64(len(pad))
	return pad
}

func (c *Cipher) turn(domain byte) {
	binary.BigEndian.PutUint64(c.pad[span:], c.counter<<8|uint64(domain))
	c.sponge.absorb(&c.pad)
	copy(c.pad[:], c.sponge.peek())
	c.offset = 0
	c.counter++
}

func (c *Cipher) absorbKey(half []byte, domain byte) {
	counted := [1 + KeySize/2]byte{KeySize / 2}
	copy(counted[1:], half)
	c.sponge.absorbFrame(counted[:], domain)
}
