// Package twinhash gives the SHA-256 of a file and of each of its chunks in one pass. Each of the processor's
// SHA instructions waits for the one before it, so a second hash runs in the gaps of the first.
package twinhash

import (
	"crypto/sha256"
	"encoding"
	"encoding/binary"
	"hash"
)

// Whole hashes a file chunk by chunk.
type Whole struct {
	hash hash.Hash
	// odd is how many bytes it has of a block.
	odd int
}

// New returns the hash of nothing.
func New() *Whole { return &Whole{hash: sha256.New()} }

// Sum returns the SHA-256 of all the chunks.
func (w *Whole) Sum() [32]byte { return [32]byte(w.hash.Sum(nil)) }

// Add appends a chunk, and returns its own SHA-256. It calls passed as soon as
// another goroutine may use w.
func (w *Whole) Add(chunk []byte, passed func()) [32]byte {
	lead := min((sha256.BlockSize-w.odd)%sha256.BlockSize, len(chunk))
	w.odd = (w.odd + len(chunk)) % sha256.BlockSize
	w.hash.Write(chunk[:lead])
	own := sha256.New()
	n := interleave(w.hash, own, chunk[lead:], chunk)
	w.hash.Write(chunk[lead+n:])
	passed()
	own.Write(chunk[n:])
	return [32]byte(own.Sum(nil))
}

// step bounds a run of assembly, which the scheduler cannot interrupt.
const step = 64 << 10

// interleave writes as many bytes of p to a as of q to b, and returns how many. Both hashes
// stand at the end of a block, and q is no shorter than p.
func interleave(a, b hash.Hash, p, q []byte) int {
	n := len(p) / sha256.BlockSize * sha256.BlockSize
	if !supported || n == 0 {
		return 0
	}
	first, second := save(a), save(b)
	if first == nil || second == nil {
		return 0
	}
	x, y := first.words(), second.words()
	for at := 0; at < n; at += step {
		blocks(&x, &y, &p[at], &q[at], min(step, n-at))
	}
	first.advance(a, x, n)
	second.advance(b, y, n)
	return n
}

// state is a hash as crypto/sha256 marshals it: a mark, eight words, an open block and the length.
type state []byte

const (
	mark     = "sha\x03"
	lengthAt = len(mark) + sha256.Size + sha256.BlockSize
)

// save returns nil for a form that it does not know.
func save(h hash.Hash) state {
	s, err := h.(encoding.BinaryMarshaler).MarshalBinary()
	if err != nil || len(s) != lengthAt+8 || string(s[:len(mark)]) != mark {
		return nil
	}
	return s
}

// order is where the instructions want each of the words a to h.
var order = [8]int{3, 2, 7, 6, 1, 0, 5, 4}

func (s state) words() (words [8]uint32) {
	for i, at := range order {
		words[at] = binary.BigEndian.Uint32(s[len(mark)+4*i:])
	}
	return words
}

// advance gives h the words that n more bytes have led to.
func (s state) advance(h hash.Hash, words [8]uint32, n int) {
	for i, at := range order {
		binary.BigEndian.PutUint32(s[len(mark)+4*i:], words[at])
	}
	binary.BigEndian.PutUint64(s[lengthAt:], binary.BigEndian.Uint64(s[lengthAt:])+uint64(n))
	if err := h.(encoding.BinaryUnmarshaler).UnmarshalBinary(s); err != nil {
		panic(err) // The form is its own.
	}
}
