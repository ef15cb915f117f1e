package agelas

import (
	"bytes"
	"crypto/sha3"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// The recorded connections, replayed in package syncretism, fix the cipher's output.

func TestSpongeIsKeccak(t *testing.T) {
	var s sponge
	s.absorb(&[rate]byte{'a', 'b', 'c', 0x1f, rate - 1: 0x80}) // SHAKE's padding
	if got, want := s.peek(), sha3.SumSHAKE256([]byte("abc"), rate); !bytes.Equal(got, want) {
		t.Fatalf("got %x, want %x", got, want)
	}
}

func TestDecipheringInPiecesUndoesEnciphering(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key := [KeySize]byte(rapid.SliceOfN(rapid.Byte(), KeySize, KeySize).Draw(t, "key"))
		plain := bytes.Repeat([]byte("text"), 200)[:rapid.IntRange(0, 800).Draw(t, "size")]
		text := slices.Clone(plain)
		var sealer, opener Cipher
		sealer.Reset(&key)
		opener.Reset(&key)
		sealer.Encipher(text)
		for piece := range slices.Chunk(text, rapid.IntRange(1, 300).Draw(t, "piece")) {
			opener.Decipher(piece)
		}
		if !bytes.Equal(text, plain) || sealer.Tag() != opener.Tag() {
			t.Fatal("the two ends disagree")
		}
	})
}

// BenchmarkAgainstSHA3 takes turns with SHA3-256, so that both meet the same machine.
func BenchmarkAgainstSHA3(b *testing.B) {
	text := make([]byte, 1<<20)
	var c Cipher
	c.Reset(new([KeySize]byte))
	jobs := [...]func(){func() { sha3.Sum256(text) }, func() { c.Encipher(text) }, func() { c.Decipher(text) }}
	var spent [len(jobs)]time.Duration
	for b.Loop() {
		for i, job := range jobs {
			start := time.Now()
			job()
			spent[i] += time.Since(start)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(b.N)/spent[0].Seconds(), "SHA3-MiB/s")
	b.ReportMetric(spent[0].Seconds()/spent[1].Seconds(), "encipher/SHA3")
	b.ReportMetric(spent[0].Seconds()/spent[2].Seconds(), "decipher/SHA3")
}
