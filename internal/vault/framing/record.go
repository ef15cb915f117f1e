// Package framing frames blocks: each stands after its id, in a pack or in a record.
// A record is a small object of its own, such as a revision, that is bound to its name.
package framing

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/varint"
)

const (
	// IDSize is the length of the id before a block.
	IDSize = len(crypt.BlockID{})
	// MaxSize bounds a record's body, and so what reading one may allocate.
	MaxSize = 48 << 20

	// StampSize is the length of an author and a signature.
	StampSize = 4 + 64

	// A record has the later version if it bears a stamp.
	recordType, plainVersion, stampedVersion = 'R', 1, 2
)

// AppendBlock appends the id of plain and the block that holds it.
func AppendBlock(dst []byte, blocks *crypt.Blocks, id crypt.BlockID, plain []byte, opt crypt.BlockOptions) []byte {
	return blocks.Seal(append(dst, id[:]...), id, plain, opt)
}

// BlockLength returns the length of the id and block that data starts with, if it holds them whole.
func BlockLength(data []byte) (int, bool) {
	length, ok := crypt.BlockLength(data[min(IDSize, len(data)):])
	return IDSize + length, ok && IDSize+length <= len(data)
}

// OpenBlock opens an id and block as crypt.Blocks.Open does, overwriting raw.
func OpenBlock(blocks *crypt.Blocks, raw []byte, alloc func(int) []byte) ([]byte, crypt.BlockOptions, error) {
	if len(raw) < IDSize {
		return nil, crypt.BlockOptions{}, fmt.Errorf("%w: a block is cut short", crypt.ErrDamaged)
	}
	return blocks.Open(crypt.BlockID(raw), raw[IDSize:], alloc)
}

// Seal returns the object that holds body under name, with its stamp unless that is nil.
func Seal(blocks *crypt.Blocks, name string, body, stamp []byte) (sealed []byte) {
	sum, head := sha256.Sum256(body), []byte{recordType, plainVersion}
	if stamp != nil {
		head[1] = stampedVersion
	}
	plain := slices.Concat(varint.AppendString(head, name), sum[:], stamp, body)
	for part := range slices.Chunk(plain, crypt.MaxBlockSize) {
		sealed = AppendBlock(sealed, blocks, blocks.ID(sha256.Sum256(part)), part, crypt.BlockOptions{Compression: crypt.Zstd})
	}
	return sealed
}

// Open returns the body of the record called name, and any stamp. It leaves sealed as it is.
func Open(blocks *crypt.Blocks, name string, sealed []byte) (body, stamp []byte, err error) {
	var plain []byte
	for len(sealed) > 0 {
		length, ok := BlockLength(sealed)
		if !ok || len(plain) > MaxSize {
			return nil, nil, fmt.Errorf("%w: the record is torn", crypt.ErrDamaged)
		}
		part, _, err := OpenBlock(blocks, bytes.Clone(sealed[:length]), nil)
		if err != nil {
			return nil, nil, err
		}
		plain, sealed = append(plain, part...), sealed[length:]
	}
	if len(plain) > 1 && plain[0] == recordType && plain[1] > stampedVersion {
		return nil, nil, fmt.Errorf("%w: %s was written by a later Quire", errors.ErrUnsupported, name)
	}
	d := varint.NewDecoder(plain)
	kind, version := d.Uint(0x7f), d.Uint(stampedVersion)
	d.Require(kind == recordType && version >= plainVersion && d.String(name) == name)
	sum := d.Next(sha256.Size)
	if version == stampedVersion {
		stamp = d.Next(StampSize)
	}
	body = d.Next(d.Len())
	if d.Failed() || [sha256.Size]byte(sum) != sha256.Sum256(body) {
		return nil, nil, fmt.Errorf("%w: the record is empty, cut short or under another's name", crypt.ErrDamaged)
	}
	return body, stamp, nil
}
