package packfile

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

const (
	// MaxBundled is the largest file that shares a block with its neighbours.
	MaxBundled = 256 << 10
	// BundleSize is the most that a bundle holds, its list of sizes included.
	BundleSize = 1 << 20
)

// Bundle collects small files for one block: their bytes, then each one's size, then
// their number, all in 32 bits. The zero Bundle is empty.
type Bundle struct {
	plain  []byte
	pieces []Piece
}

// Fits reports whether there is room for size more bytes, in a bundle that is to hold at most limit.
func (b *Bundle) Fits(size, limit int) bool {
	return len(b.plain)+size+4*(len(b.pieces)+2) <= limit
}

// Add appends a piece and returns its offset in the block.
func (b *Bundle) Add(id manifest.ID, data []byte) (start uint32) {
	if b.plain == nil {
		b.plain = bufpool.Get(BundleSize)[:0]
	}
	start = uint32(len(b.plain))
	b.plain, b.pieces = append(b.plain, data...), append(b.pieces, Piece{id, uint32(len(data))})
	return start
}

// Store gives the bundle, unless it is empty, to a packer, and empties it.
func (b *Bundle) Store(p *Packer, compression crypt.Compression) (manifest.Place, error) {
	plain, pieces := b.plain, b.pieces
	if *b = (Bundle{}); len(pieces) == 0 {
		return manifest.Place{}, nil
	}
	defer bufpool.Put(plain)
	if len(pieces) > 1 {
		for _, piece := range pieces {
			plain = binary.LittleEndian.AppendUint32(plain, piece.Size)
		}
		plain = binary.LittleEndian.AppendUint32(plain, uint32(len(pieces)))
	}
	id := p.store.Blocks.ID(sha256.Sum256(plain))
	return p.seal(id, plain, pieces, crypt.BlockOptions{Compression: compression, Bundle: len(pieces) > 1})
}

// pieces works out what a block holds from the block alone.
func (s *Store) pieces(b Block) ([]Piece, error) {
	identify := func(data []byte) Piece {
		id := s.Blocks.ID(sha256.Sum256(data))
		return Piece{manifest.ID(id[:]), uint32(len(data))}
	}
	if !b.Options.Bundle {
		if piece := identify(b.Plain); piece.ID == b.ID {
			return []Piece{piece}, nil
		}
		return nil, errFalseBlock
	}
	if len(b.Plain) < 4 {
		return nil, errFalseBlock
	}
	rest := len(b.Plain) - 4
	count := int64(binary.LittleEndian.Uint32(b.Plain[rest:]))
	if count == 0 || count > int64(rest/5) {
		return nil, errFalseBlock
	}
	data, sizes := b.Plain[:rest-4*int(count)], b.Plain[rest-4*int(count):rest]
	pieces := make([]Piece, count)
	for i := range pieces {
		size := binary.LittleEndian.Uint32(sizes[4*i:])
		if int64(size) > int64(len(data)) {
			return nil, errFalseBlock
		}
		pieces[i], data = identify(data[:size]), data[size:]
	}
	return pieces, nil
}
