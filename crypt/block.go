package crypt

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"slices"
	"sync"

	"golang.org/x/crypto/chacha20poly1305"
)

const (
	// MaxBlockSize is the most plaintext that a block holds.
	MaxBlockSize = 4 << 20
	// BlockHeaderSize is how much of a block BlockLength needs.
	BlockHeaderSize = 96

	blockVersion = 1
	flagsAt      = 2
	wrappedKeyAt = 10
	dataSizeAt   = 82
	zerosAt      = 86
	nonceSize    = chacha20poly1305.NonceSizeX
	// frameSize is the two lengths that stand before the compressed bytes.
	frameSize   = 8
	minDataSize = nonceSize + frameSize + tagSize
	maxDataSize = nonceSize + MaxBlockSize + maxPaddingStep + tagSize + envelopeSize

	compressionMask = 0b11
	indexFlag       = 1 << 2
	bundleFlag      = 1 << 3
	envelopeFlag    = 1 << 4
	generationShift = 32
)

// BlockID is the keyed hash of a block's plaintext.
type BlockID = [32]byte

// BlockKind says which keys seal a block and name it.
type BlockKind uint8

// The kinds.
const (
	ContentBlock BlockKind = iota
	IndexBlock
)

// BlockOptions says how to seal a block.
type BlockOptions struct {
	Compression Compression
	// Bundle marks a plaintext that holds several small files.
	Bundle bool
}

// Blocks seals and opens one kind of block. It is safe for concurrent use.
type Blocks struct {
	kind BlockKind
	// keys open an index block, and ring those of contents.
	keys    []Key
	ring    *Keyring
	sealing func() *run
	macs    sync.Pool
	codecs  *codecs
}

// NewBlocks returns the sealer for one kind of block of a vault. Under a write-only key
// the contents that it seals share one envelope.
func NewBlocks(ring *Keyring, kind BlockKind) *Blocks {
	b := &Blocks{kind: kind, ring: ring, codecs: sharedCodecs, sealing: sync.OnceValue(ring.sealing)}
	idKey := Derive(ring.NameKey, [...]string{"-blockId", "-indexId"}[kind])
	b.macs.New = func() any { return hmac.New(sha256.New, idKey[:]) }
	if kind == IndexBlock {
		for _, g := range ring.Generations {
			b.keys = append(b.keys, g.IndexKey)
		}
		last := &run{key: ring.last().IndexKey}
		b.sealing = func() *run { return last }
	}
	return b
}

// ID returns the id of the plaintext whose SHA-256 is sum.
func (b *Blocks) ID(sum [32]byte) BlockID {
	mac := b.macs.Get().(hash.Hash)
	defer b.macs.Put(mac)
	mac.Reset()
	mac.Write(sum[:])
	return BlockID(mac.Sum(sum[:0]))
}

// Seal appends to dst the block that holds plain, whose id is given.
// It panics if plain is larger than MaxBlockSize.
func (b *Blocks) Seal(dst []byte, id BlockID, plain []byte, opt BlockOptions) []byte {
	if len(plain) > MaxBlockSize {
		panic("crypt: block larger than MaxBlockSize")
	}
	run := b.sealing()
	sealedAt := BlockHeaderSize + len(run.envelope)
	frameAt := sealedAt + nonceSize
	start := len(dst)
	dst, method := b.codecs.compress(append(dst, make([]byte, frameAt+frameSize)...), plain, opt.Compression)
	framed := len(dst) - start - frameAt
	dst = append(dst, make([]byte, int(padded(int64(framed)))-framed+tagSize)...)

	flags := uint64(method) | uint64(len(b.ring.Generations)-1)<<generationShift
	if run.envelope != nil {
		flags |= envelopeFlag
	}
	if b.kind == IndexBlock {
		flags |= indexFlag
	}
	if opt.Bundle {
		flags |= bundleFlag
	}
	block := dst[start:]
	binary.LittleEndian.PutUint16(block, blockVersion)
	binary.LittleEndian.PutUint64(block[flagsAt:], flags)
	binary.LittleEndian.PutUint32(block[dataSizeAt:], uint32(len(block)-BlockHeaderSize))
	binary.LittleEndian.PutUint32(block[frameAt:], uint32(framed-frameSize))
	binary.LittleEndian.PutUint32(block[frameAt+4:], uint32(len(plain)))

	key, associated := randomKey(), append(id[:], block[:wrappedKeyAt]...)
	copy(block[wrappedKeyAt+nonceSize:], key[:])
	copy(block[BlockHeaderSize:], run.envelope)
	sealInPlace(run.key, block[wrappedKeyAt:dataSizeAt], associated)
	sealInPlace(key, block[sealedAt:], associated)
	return dst
}

// sealInPlace seals a field that has room for a nonce before its plaintext and a tag after it.
func sealInPlace(key Key, field, associated []byte) {
	nonce, plain := field[:nonceSize], field[nonceSize:len(field)-tagSize]
	rand.Read(nonce)
	xchacha(key).Seal(plain[:0], nonce, plain, associated)
}

// BlockLength returns the length of the block that starts with header, or false if
// those are not the first bytes of a block. Nothing is authenticated yet.
func BlockLength(header []byte) (int, bool) {
	if len(header) < BlockHeaderSize || binary.LittleEndian.Uint16(header) != blockVersion ||
		[10]byte(header[zerosAt:]) != [10]byte{} {
		return 0, false
	}
	size := binary.LittleEndian.Uint32(header[dataSizeAt:])
	return BlockHeaderSize + int(size), size >= minDataSize && size <= maxDataSize
}

// Open returns the plaintext of the block with the given id, and how it was sealed.
// It decrypts in place, so block is overwritten. If the plaintext was compressed it goes
// into the slice of that length which alloc returns; if not, it is a part of block.
// A nil alloc stands for make.
func (b *Blocks) Open(id BlockID, block []byte, alloc func(size int) []byte) ([]byte, BlockOptions, error) {
	if length, ok := BlockLength(block); !ok || length != len(block) {
		return nil, BlockOptions{}, damaged("a block's header is wrong")
	}
	flags := binary.LittleEndian.Uint64(block[flagsAt:])
	opt := BlockOptions{Compression(flags & compressionMask), flags&bundleFlag != 0}
	associated := append(id[:], block[:wrappedKeyAt]...)
	keys, data, err := b.keysOf(flags, block[BlockHeaderSize:])
	if err != nil {
		return nil, opt, err
	}
	key, ok := unwrap(keys, block[wrappedKeyAt:dataSizeAt], associated, flags>>generationShift)
	if !ok {
		return nil, opt, damaged("a block's key fails authentication")
	}
	nonce, sealed := data[:nonceSize], data[nonceSize:]
	frame, err := xchacha(key).Open(sealed[:0], nonce, sealed, associated)
	if err != nil {
		return nil, opt, damaged("a block fails authentication")
	}
	stored, size, data := binary.LittleEndian.Uint32(frame), binary.LittleEndian.Uint32(frame[4:]), frame[frameSize:]
	if int64(stored) > int64(len(data)) || size > MaxBlockSize {
		return nil, opt, damaged("a block claims more than it may hold")
	}
	if opt.Compression == None && stored == size {
		return data[:size], opt, nil
	}
	if alloc == nil {
		alloc = func(size int) []byte { return make([]byte, size, size+64) } // zstd is faster with slack.
	}
	plain := alloc(int(size))
	if !b.codecs.expand(plain, data[:stored], opt.Compression) {
		return nil, opt, damaged("a block does not inflate to its declared size")
	}
	return plain, opt, nil
}

// keysOf returns the keys that may have wrapped a block's own, and its data without any envelope.
func (b *Blocks) keysOf(flags uint64, data []byte) (keys []Key, rest []byte, err error) {
	var envelope []byte
	if flags&envelopeFlag != 0 {
		if b.kind == IndexBlock || len(data) < envelopeSize+minDataSize {
			return nil, nil, damaged("a block's header is wrong")
		}
		envelope, data = data[:envelopeSize], data[envelopeSize:]
	}
	if b.kind == IndexBlock {
		return b.keys, data, nil
	}
	keys, err = b.ring.contentKeys(envelope)
	return keys, data, err
}

// unwrap tries the generation that the flags name, then the others: generations
// are renumbered if two key files that had parted ways are merged.
func unwrap(keys []Key, wrapped, associated []byte, generation uint64) (Key, bool) {
	try := func(key Key) ([]byte, error) {
		return xchacha(key).Open(nil, wrapped[:nonceSize], wrapped[nonceSize:], associated)
	}
	if generation < uint64(len(keys)) {
		if key, err := try(keys[generation]); err == nil {
			return Key(key), true
		}
	}
	for _, wrapping := range slices.Backward(keys) {
		if key, err := try(wrapping); err == nil {
			return Key(key), true
		}
	}
	return Key{}, false
}
