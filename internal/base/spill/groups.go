package spill

import (
	"encoding/binary"
	"fmt"
	"iter"
	"math/bits"
	"slices"
)

const (
	buckets = 256
	// chunkSize is how much of one bucket gathers before it goes to disk.
	chunkSize = 16 << 10
)

// Groups brings together the records that start with the same key, of KeySize uniformly random
// bytes. It holds 4 MiB and a 256th of the records in memory, and all of them if the disk is
// full or cannot be written. It is not safe for concurrent use.
type Groups struct {
	recordSize int
	tempDir    func() string
	file       *File
	noDisk     bool
	// Records are dealt out by their first byte. Each bucket has chunks in the file, and a tail.
	chunks [buckets][]int64
	tails  [buckets][]byte
}

// NewGroups returns an empty Groups. It asks for tempDir only once it has outgrown its memory.
func NewGroups(recordSize int, tempDir func() string) *Groups {
	return &Groups{recordSize: recordSize, tempDir: tempDir}
}

func (g *Groups) chunkSize() int { return chunkSize / g.recordSize * g.recordSize }

// Add takes a copy of record.
func (g *Groups) Add(record []byte) {
	b := record[0]
	if g.tails[b] = append(g.tails[b], record[:g.recordSize]...); len(g.tails[b]) < g.chunkSize() || g.noDisk {
		return
	}
	var err error
	if g.file == nil {
		g.file, err = NewFile(g.tempDir())
	}
	if err == nil {
		_, err = g.file.Write(g.tails[b])
	}
	if g.noDisk = err != nil; err == nil {
		g.chunks[b], g.tails[b] = append(g.chunks[b], g.file.Size()-int64(g.chunkSize())), g.tails[b][:0]
	}
}

// All yields the records of each key, in the order they were added. They are valid only until
// the next are yielded. It can be ranged over again, and records can be added between two rangings.
func (g *Groups) All() iter.Seq2[[][]byte, error] {
	return func(yield func([][]byte, error) bool) {
		var data []byte
		var heads, next []int32
		var group [][]byte
		for b := range buckets {
			var err error
			if data, err = g.load(data[:0], b); err != nil {
				yield(nil, fmt.Errorf("cannot read a scratch file: %w", err))
				return
			}
			heads, next = g.link(data, heads, next)
			for _, n := range heads {
				for group = group[:0]; n != 0; n = next[n-1] {
					group = append(group, g.record(data, n))
				}
				if len(group) > 0 && !yield(group, nil) {
					return
				}
			}
		}
	}
}

func (g *Groups) load(data []byte, bucket int) ([]byte, error) {
	data = slices.Grow(data, len(g.chunks[bucket])*g.chunkSize()+len(g.tails[bucket]))
	for _, offset := range g.chunks[bucket] {
		chunk := data[len(data):][:g.chunkSize()]
		if n, err := g.file.ReadAt(chunk, offset); n < len(chunk) {
			return nil, err
		}
		data = data[:len(data)+len(chunk)]
	}
	return append(data, g.tails[bucket]...), nil
}

// record returns the nth of data, counted from 1.
func (g *Groups) record(data []byte, n int32) []byte {
	return data[int(n-1)*g.recordSize:][:g.recordSize]
}

// link fills a hash table with the number of each key's first record, and next with that of each record's successor.
func (g *Groups) link(data []byte, heads, next []int32) (_, _ []int32) {
	count := len(data) / g.recordSize
	size := 2 << bits.Len(uint(count))
	heads, next = slices.Grow(heads[:0], size)[:size], slices.Grow(next[:0], count)[:count]
	clear(heads)
	for n := int32(count); n > 0; n-- {
		key := [KeySize]byte(g.record(data, n))
		slot := int(binary.LittleEndian.Uint32(key[1:])) & (size - 1)
		for heads[slot] != 0 && [KeySize]byte(g.record(data, heads[slot])) != key {
			slot = (slot + 1) & (size - 1)
		}
		next[n-1], heads[slot] = heads[slot], n
	}
	return heads, next
}

// Close discards the records.
func (g *Groups) Close() {
	if g.file != nil {
		_ = g.file.Close() // Nothing was written that is still needed.
	}
	*g = Groups{}
}
