package crypt

import (
	"crypto/sha1"
	"encoding/binary"
	"slices"
)

const (
	ChapterSize       = chapterSize
	SealedChapterSize = sealedChapterSize
	HeaderSize        = headerSize
)

var (
	Padded       = padded
	ParseLabel   = parseLabel
	ParseKeyring = func(text []byte) (*Keyring, error) { return parseKeyring(text, false) }
)

func (l Label) Text() []byte {
	b := l.appendTo(nil)
	return b[:len(b)-4]
}

func (r *Keyring) Text() []byte { return r.marshal(false) }

// SetIV replaces the IV of a writer that has written nothing yet.
func (w *Writer) SetIV(iv [12]byte) {
	copy(w.chapters.header[ivAt:], iv[:])
	MendChecksum(w.chapters.header[:])
}

// MendChecksum does what anyone can do after changing an object's header.
func MendChecksum(object []byte) {
	sum := sha1.Sum(object[:checksumAt])
	copy(object[checksumAt:], sum[:])
}

// SealPlaintext returns an authentic object around any plaintext.
func SealPlaintext(ring *Keyring, plain []byte) []byte {
	c := newChapters(ring.sealing(), int64(len(plain)+chapterSize-1)/chapterSize)
	object, i := slices.Clone(c.header[:]), int64(0)
	for chapter := range slices.Chunk(plain, chapterSize) {
		object, i = c.seal(object, chapter, i), i+1
	}
	return append(object, closingMark...)
}

// SealFrame returns an authentic block with the zero id, around any lengths and data.
func (b *Blocks) SealFrame(flags uint64, stored, size uint32, data []byte) []byte {
	block := binary.LittleEndian.AppendUint64([]byte{blockVersion, 0}, flags)
	block = append(block, make([]byte, BlockHeaderSize+nonceSize-len(block))...)
	block = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(block, stored), size)
	block = slices.Concat(block, data, make([]byte, tagSize))
	binary.LittleEndian.PutUint32(block[dataSizeAt:], uint32(len(block)-BlockHeaderSize))
	associated := append(make([]byte, len(BlockID{})), block[:wrappedKeyAt]...)
	sealInPlace(b.sealing().key, block[wrappedKeyAt:dataSizeAt], associated)
	sealInPlace(Key{}, block[BlockHeaderSize:], associated)
	return block
}
