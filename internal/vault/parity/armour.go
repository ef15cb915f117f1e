package parity

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Spares and headers are stored in armour: a checksum after each plate of bytes. Of two
// damaged copies, the plates that are sound in either then make a whole one.
const (
	plate = 4 << 10
	// maxArmoured is above the largest pack, record and header.
	maxArmoured = 128 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

func plateSum(number int, last bool, data []byte) uint32 {
	place := uint32(2 * number)
	if last {
		place++
	}
	return checksum(data) ^ place ^ 0xffff0000 // So that zeros are never sound.
}

func armouredSize(size int64) int64 { return size + 4*(size/plate+1) }

// bareSize is the reverse of armouredSize.
func bareSize(size int64) int64 { return max(size-4*((size-4)/(plate+4)+1), 0) }

// armour always ends in a plate that is not full, which may be empty.
func armour(data []byte) []byte {
	out := make([]byte, 0, armouredSize(int64(len(data))))
	for number := 0; ; number++ {
		part := data[:min(len(data), plate)]
		last := len(part) < plate
		if out = binary.LittleEndian.AppendUint32(append(out, part...), plateSum(number, last, part)); last {
			return out
		}
		data = data[plate:]
	}
}

// overlay writes the sound plates of stored over data, and reports whether all were sound.
func overlay(data, stored []byte) (_ []byte, whole bool) {
	whole = true
	for number := 0; len(stored) >= 4; number++ {
		size := min(len(stored)-4, plate)
		part, last, start := stored[:size], size < plate, number*plate
		if binary.LittleEndian.Uint32(stored[size:]) != plateSum(number, last, part) {
			whole = false
		} else {
			data = append(data, make([]byte, max(start+size-len(data), 0))...)
			if copy(data[start:], part); last {
				return data[:start+size], whole
			}
		}
		stored = stored[size+4:]
	}
	return data, false
}

// readAll is objectio.All with a damaged or missing object as an empty one.
func readAll(ctx context.Context, b backend.Backend, name string) (data []byte, there bool, err error) {
	if data, err = objectio.All(ctx, b, name, maxArmoured); objectio.IsDamage(err) {
		return nil, !errors.Is(err, objectio.ErrMissing), nil
	}
	return data, err == nil, err
}

func put(ctx context.Context, b backend.Backend, name string, data []byte) error {
	return b.Put(ctx, name, data, backend.PutOptions{Durable: true})
}
