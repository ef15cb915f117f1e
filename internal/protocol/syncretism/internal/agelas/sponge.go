package agelas

import "crypto/sha3"

const rate = 136

// The saved state of a SHA-3 hash: a header, the 200 bytes of Keccak, the number of
// bytes not yet permuted, and a direction.
const (
	savedHeader = "sha\x08\x88"
	savedSize   = len(savedHeader) + 200 + 2
)

// sponge is Keccak-f[1600] with no padding rule.
//
// SHA3-256 has the same rate and pads only when asked for a sum, so feeding it whole
// blocks and reading its saved state gives the bare sponge on the standard library's
// assembly, with no second Keccak to maintain.
type sponge struct {
	hash  sha3.SHA3
	saved [savedSize]byte
}

func (s *sponge) absorb(block *[rate]byte) {
	_, _ = s.hash.Write(block[:]) // A hash's Write cannot fail.
}

func (s *sponge) absorbFrame(data []byte, domain byte) {
	block := [rate]byte{0x01, rate, 0x01, byte(len(data)), rate - 1: domain}
	copy(block[4:4+len(data):rate-1], data)
	s.absorb(&block)
}

// peek returns the outer part of the state. It is valid until the next peek.
func (s *sponge) peek() []byte {
	saved, err := s.hash.AppendBinary(s.saved[:0])
	// Enciphering with anything but the permuted state could expose the key.
	if err != nil || len(saved) != savedSize || string(saved[:len(savedHeader)]) != savedHeader || saved[savedSize-2] != 0 {
		panic("agelas: this Go release saves SHA-3 state in an unknown layout")
	}
	return saved[len(savedHeader):][:rate]
}
