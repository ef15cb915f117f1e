package twinhash

import (
	"crypto/sha256"
	"math/rand/v2"
	"testing"
)

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// agree cuts data into chunks of those sizes and the rest, with the instructions and without.
func agree(t *testing.T, data []byte, sizes ...int) {
	t.Helper()
	defer func(was bool) { supported = was }(supported)
	for _, supported = range []bool{supported, false} {
		whole, rest, passed := New(), data, 0
		for _, size := range append(sizes, len(data)) {
			chunk := rest[:min(size, len(rest))]
			if rest = rest[len(chunk):]; whole.Add(chunk, func() { passed++ }) != sha256.Sum256(chunk) {
				t.Fatalf("a chunk of %d bytes differs, among %v", len(chunk), sizes)
			}
		}
		if whole.Sum() != sha256.Sum256(data) || passed != len(sizes)+1 {
			t.Fatalf("the whole of %d bytes differs, in chunks of %v", len(data), sizes)
		}
	}
}

func TestEveryAlignment(t *testing.T) {
	data := noise(3*step + 777)
	for first := range 130 {
		agree(t, data, first, step+first)
		for second := range 200 {
			agree(t, data[:500], first, second)
		}
	}
}

func FuzzAgreesWithTheLibrary(f *testing.F) {
	f.Add(noise(1000), uint16(1), uint16(191), uint16(0))
	f.Add([]byte{}, uint16(0), uint16(0), uint16(0))
	f.Fuzz(func(t *testing.T, data []byte, a, b, c uint16) { agree(t, data, int(a), int(b), int(c)) })
}

func TestKnowsTheLibrarysState(t *testing.T) {
	if save(sha256.New()) == nil {
		t.Error("crypto/sha256 marshals another form, so each byte is hashed twice")
	}
}

func BenchmarkChunk(b *testing.B) {
	data := noise(1<<20 + 1)
	b.Run("once", func(b *testing.B) {
		for b.SetBytes(int64(len(data))); b.Loop(); {
			sha256.Sum256(data)
		}
	})
	b.Run("twin", func(b *testing.B) {
		whole := New()
		for b.SetBytes(int64(len(data))); b.Loop(); {
			whole.Add(data, func() {})
		}
	})
}
