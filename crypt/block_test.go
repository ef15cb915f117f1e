package crypt_test

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"testing"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/zstd"
	"pgregory.net/rapid"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/vectors"
)

var methods = []crypt.Compression{crypt.None, crypt.Deflate, crypt.Zstd}

func sealBlock(b *crypt.Blocks, plain []byte, method crypt.Compression) (crypt.BlockID, []byte) {
	id := b.ID(sha256.Sum256(plain))
	return id, b.Seal(nil, id, plain, crypt.BlockOptions{Compression: method})
}

func repeating(period, size int) []byte {
	return bytes.Repeat(check.Noise(1, period), size/period+1)[:size]
}

func TestBlocksRoundTrip(t *testing.T) {
	b := crypt.NewBlocks(crypt.NewKeyring(), crypt.ContentBlock)
	rapid.Check(t, func(t *rapid.T) {
		plain := repeating(rapid.IntRange(1, 70_000).Draw(t, "period"), rapid.IntRange(0, 70_000).Draw(t, "size"))
		opt := crypt.BlockOptions{Compression: rapid.SampledFrom(methods).Draw(t, "method"), Bundle: rapid.Bool().Draw(t, "bundle")}
		// A reused buffer has old bytes in it, and some that must stay.
		out := b.Seal(bytes.Repeat([]byte{7}, 1000)[:3], crypt.BlockID{1}, plain, opt)
		if length, ok := crypt.BlockLength(out[3:]); !ok || length != len(out)-3 || string(out[:3]) != "\a\a\a" {
			t.Fatalf("the header says %d of %d bytes", length, len(out)-3)
		}
		got, used, err := b.Open(crypt.BlockID{1}, out[3:], func(size int) []byte { return make([]byte, size) })
		if err != nil || !bytes.Equal(got, plain) || used.Bundle != opt.Bundle {
			t.Fatalf("got %d bytes, %+v, %v", len(got), used, err)
		}
	})
}

func TestFullBlocksAreCompressedOnlyIfThatGains(t *testing.T) {
	b := crypt.NewBlocks(crypt.NewKeyring(), crypt.ContentBlock)
	for _, method := range methods {
		// Any sample of the second looks random, but it repeats.
		for period, want := range map[int]crypt.Compression{100: method, 20_000: method, crypt.MaxBlockSize: crypt.None} {
			plain := repeating(period, crypt.MaxBlockSize)
			id, block := sealBlock(b, plain, method)
			if got, opt, err := b.Open(id, block, nil); err != nil || !bytes.Equal(got, plain) || opt.Compression != want {
				t.Errorf("method %d, period %d: got %d bytes, %+v, %v", method, period, len(got), opt, err)
			}
		}
	}
}

func TestEveryChangeToABlockIsDamage(t *testing.T) {
	ring := crypt.NewKeyring().Next()
	b := crypt.NewBlocks(ring, crypt.ContentBlock)
	refuses := func(b *crypt.Blocks, id crypt.BlockID, block []byte, what ...any) {
		t.Helper()
		plain, _, err := b.Open(id, slices.Clone(block), nil)
		if check.Damaged(t, err, what...); plain != nil {
			t.Fatalf("%v: bytes came with the error", what)
		}
	}
	for _, method := range methods {
		id, block := sealBlock(b, repeating(5, 200), method)
		for i, changed := range check.Flips(block) {
			refuses(b, id, changed, "flip", i)
			refuses(b, id, block[:i], "cut", i)
		}
		for i, changed := range check.Flips(id[:]) {
			refuses(b, crypt.BlockID(changed), block, "id", i)
		}
		refuses(b, id, append(block, 0), "longer")
		refuses(crypt.NewBlocks(ring, crypt.IndexBlock), id, block, "the other kind")
		refuses(crypt.NewBlocks(&crypt.Keyring{NameKey: ring.NameKey, Generations: ring.Generations[:1]}, crypt.ContentBlock), id, block, "old keys")
	}
}

func TestBlocksOutliveChangesOfGeneration(t *testing.T) {
	ring := crypt.NewKeyring().Next()
	id, block := sealBlock(crypt.NewBlocks(ring, crypt.IndexBlock), []byte("page"), crypt.None)
	merged := ring.Next()
	slices.Reverse(merged.Generations[1:])
	b := crypt.NewBlocks(merged, crypt.IndexBlock)
	if plain, _, err := b.Open(id, block, nil); string(plain) != "page" || b.ID(sha256.Sum256(plain)) != id {
		t.Errorf("got %q, %v", plain, err)
	}
	if crypt.NewBlocks(ring, crypt.ContentBlock).ID(sha256.Sum256([]byte("page"))) == id {
		t.Error("the two kinds share an id")
	}
}

// compressed returns size zeros as each method has them. A streamed zstd frame does not declare its size.
func compressed(size int) map[crypt.Compression][][]byte {
	var deflated, streamed bytes.Buffer
	zeros, d := make([]byte, size), check.Must(flate.NewWriter(&deflated, 1))
	z := check.Must(zstd.NewWriter(&streamed, zstd.WithWindowSize(1<<17), zstd.WithEncoderConcurrency(1)))
	check.Must(d.Write(zeros))
	check.Must(z.Write(zeros))
	check.OK(d.Close())
	check.OK(z.Close())
	return map[crypt.Compression][][]byte{crypt.Deflate: {deflated.Bytes()}, crypt.Zstd: {streamed.Bytes(), z.EncodeAll(zeros, nil)}}
}

func TestABlockThatInflatesTooFarIsDamage(t *testing.T) {
	const size = 32 << 20
	b := crypt.NewBlocks(crypt.NewKeyring(), crypt.ContentBlock)
	for method, bombs := range compressed(size) {
		for _, bomb := range bombs {
			for _, declared := range []uint32{0, 100, crypt.MaxBlockSize, crypt.MaxBlockSize + 1, size, 1<<32 - 1} {
				block := b.SealFrame(uint64(method), uint32(len(bomb)), declared, bomb)
				check.Allocates(t, 3*crypt.MaxBlockSize, func() {
					_, _, err := b.Open(crypt.BlockID{}, block, nil)
					check.Damaged(t, err, method, declared)
				})
			}
		}
	}
}

// FuzzFrame reaches behind the encryption, to the lengths and the decompressors.
func FuzzFrame(f *testing.F) {
	b := crypt.NewBlocks(vectors.Ring(f), crypt.ContentBlock)
	f.Add(uint64(0), uint32(3), uint32(3), []byte("abc\x00"))
	f.Add(uint64(3), uint32(3), uint32(3), []byte("abc"))
	for method, seeds := range compressed(300) {
		for _, data := range seeds {
			f.Add(uint64(method), uint32(len(data)), uint32(300), data)
		}
	}
	f.Fuzz(func(t *testing.T, flags uint64, stored, size uint32, data []byte) {
		if plain, _, err := b.Open(crypt.BlockID{}, b.SealFrame(flags, stored, size, data), nil); err != nil {
			check.Damaged(t, err)
		} else if len(plain) != int(size) || size > crypt.MaxBlockSize || flags&3 == 3 {
			t.Fatalf("got %d bytes for a declared %d, with the flags %#x", len(plain), size, flags)
		}
	})
}

func FuzzBlock(f *testing.F) {
	b, want := crypt.NewBlocks(vectors.Ring(f), crypt.ContentBlock), repeating(5, 200)
	for _, method := range methods {
		_, block := sealBlock(b, want, method)
		f.Add(block)
	}
	f.Fuzz(func(t *testing.T, block []byte) {
		if plain, _, err := b.Open(b.ID(sha256.Sum256(want)), slices.Clone(block), nil); err != nil {
			check.Damaged(t, err)
		} else if !bytes.Equal(plain, want) {
			t.Fatalf("got %q", plain)
		}
	})
}
