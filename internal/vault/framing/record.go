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

	recordType, recordVersion = 'R', 1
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

// Seal returns the object that holds body under name.
func Seal(blocks *crypt.Blocks, name string, body []byte) (sealed []byte) {
	sum := sha256.Sum256(body)
	plain := slices.Concat(varint.AppendString([]byte{recordType, recordVersion}, name), sum[:], body)
	for part := range slices.Chunk(plain, crypt.MaxBlockSize) {
		sealed = AppendBlock(sealed, blocks, blocks.ID(sha256.Sum256(part)), part, crypt.BlockOptions{Compression: crypt.Zstd})
	}
	return sealed
}

// Open returns the body of the record called name. It leaves sealed as it is.
func Open(blocks *crypt.Blocks, name string, sealed []byte) ([]byte, error) {
	var plain []byte
	for len(sealed) > 0 {
		length, ok := BlockLength(sealed)
		if !ok || len(plain) > MaxSize {
			return nil, fmt.Errorf("%w: the record is torn", crypt.ErrDamaged)
		}
		part, _, err := OpenBlock(blocks, bytes.Clone(sealed[:length]), nil)
		if err != nil {
			return nil, err
		}
		plain, sealed = append(plain, part...), sealed[length:]
	}
	if len(plain) > 1 && plain[0] == recordType && plain[1] > recordVersion {
		return nil, fmt.Errorf("%w: %s was written by a later Quire", errors.ErrUnsupported, name)
	}
	d := varint.NewDecoder(plain)
	d.Require(d.Uint(0x7f) == recordType && d.Uint(0x7f) == recordVersion && d.String(name) == name)
	sum, body := d.Next(sha256.Size), d.Next(d.Len())
	if d.Failed() || [sha256.Size]byte(sum) != sha256.Sum256(body) {
		return nil, fmt.Errorf("%w: the record is empty, cut short or under another's name", crypt.ErrDamaged)
	}
	return body, nil
}
