// Package argon derives the same keys as golang.org/x/crypto/argon2, sooner where the processor
// has wide vectors. Whoever guesses passphrases has such code anyway.
package argon

import (
	"bytes"
	"encoding/binary"
	"sync"
	"unsafe"

	"golang.org/x/crypto/argon2"
	"golang.org/x/crypto/blake2b"
)

// KeySize is the length of a derived key.
const KeySize = 32

const (
	typeID    = 2
	slices    = 4
	blockSize = 1024
)

type block [blockSize / 8]uint64

// bytes is the block as RFC 9106 stores it, since each mixer is for a little-endian processor.
func (b *block) bytes() []byte { return (*[blockSize]byte)(unsafe.Pointer(b))[:] }

// mixer sets out to old XOR G(x, y), where G is the compression function. old may be out.
type mixer func(out, old, x, y *block)

// best is the fastest mixer that agrees with the library here, or nil. A key that only
// this machine could derive would lock its vault for good.
var best = sync.OnceValue(func() mixer {
	const passes, memoryKiB = 2, 16
	sample := []byte("a passphrase, and a salt")
	for _, mix := range mixers() {
		if bytes.Equal(derive(mix, sample, sample, passes, memoryKiB), argon2.IDKey(sample, sample, passes, memoryKiB, 1, KeySize)) {
			return mix
		}
	}
	return nil
})

// IDKey is argon2.IDKey for a key of KeySize bytes.
func IDKey(passphrase, salt []byte, passes, memoryKiB uint32, lanes uint8) []byte {
	if lanes != 1 || passes < 1 || best() == nil {
		return argon2.IDKey(passphrase, salt, passes, memoryKiB, lanes, KeySize)
	}
	return derive(best(), passphrase, salt, passes, memoryKiB)
}

// derive is Argon2id with one lane, as in section 3.2 of RFC 9106.
func derive(mix mixer, passphrase, salt []byte, passes, memoryKiB uint32) []byte {
	first := appendWords(nil, 1, KeySize, memoryKiB, passes, argon2.Version, typeID, uint32(len(passphrase)))
	first = appendWords(append(first, passphrase...), uint32(len(salt)))
	seed := blake2b.Sum512(appendWords(append(first, salt...), 0, 0))

	memory := make([]block, max(memoryKiB/slices, 2)*slices)
	for i := range uint32(2) {
		stretch(memory[i].bytes(), appendWords(seed[:], i, 0))
	}
	for pass := range uint64(passes) {
		for slice := range uint64(slices) {
			fill(mix, memory, pass, slice, uint64(passes))
		}
	}
	key := blake2b.Sum256(append(appendWords(nil, KeySize), memory[len(memory)-1].bytes()...))
	return key[:]
}

func appendWords(b []byte, words ...uint32) []byte {
	for _, word := range words {
		b = binary.LittleEndian.AppendUint32(b, word)
	}
	return b
}

// stretch is the hash H' for a whole block.
func stretch(out, in []byte) {
	sum := blake2b.Sum512(append(appendWords(nil, blockSize), in...))
	for ; len(out) > len(sum); sum = blake2b.Sum512(sum[:]) {
		out = out[copy(out, sum[:len(sum)/2]):]
	}
	copy(out, sum[:])
}

// fill computes one segment.
func fill(mix mixer, memory []block, pass, slice, passes uint64) {
	total := uint64(len(memory))
	length := total / slices
	var zero, addresses block
	counter := block{pass, 0, slice, total, passes, typeID}
	independent := pass == 0 && slice < slices/2
	// A block may refer to the finished blocks from start on, and to those of its own segment.
	start, finished := uint64(0), slice*length
	if pass > 0 {
		start, finished = (slice+1)%slices*length, total-length
	}
	for i := range length {
		at := slice*length + i
		if independent && i%uint64(len(addresses)) == 0 {
			counter[6]++
			mix(&addresses, &zero, &zero, &counter)
			mix(&addresses, &zero, &zero, &addresses)
		}
		if pass == 0 && at < 2 {
			continue
		}
		previous, old := &memory[total-1], &memory[at]
		if at > 0 {
			previous = &memory[at-1]
		}
		if pass == 0 {
			old = &zero // A fresh page that is read before it is written faults twice.
		}
		random := uint64(uint32(previous[0]))
		if independent {
			random = uint64(uint32(addresses[i%uint64(len(addresses))]))
		}
		choices := finished + i - 1
		other := start + choices - 1 - choices*(random*random>>32)>>32
		if other >= total {
			other -= total
		}
		mix(&memory[at], old, previous, &memory[other])
	}
}
