// Package varint reads and writes the varints and counted strings of Quire's binary formats.
package varint

import (
	"encoding/binary"
	"math"
)

// AppendString appends s after its length.
func AppendString(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// AppendUints appends each value as a varint.
func AppendUints(b []byte, values ...uint32) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, uint64(v))
	}
	return b
}

// Decoder reads fields from untrusted bytes. After the first fault every read
// returns zero and Failed is true, so that a caller checks once, at the end.
type Decoder struct {
	rest   []byte
	failed bool
}

// NewDecoder returns a decoder of data.
func NewDecoder(data []byte) *Decoder { return &Decoder{rest: data} }

// Len is the number of bytes left.
func (d *Decoder) Len() int { return len(d.rest) }

// Failed reports whether a read went past the end or a limit.
func (d *Decoder) Failed() bool { return d.failed }

// Require fails the decoder unless ok.
func (d *Decoder) Require(ok bool) {
	if !ok {
		d.rest, d.failed = nil, true
	}
}

// Uint reads an unsigned varint of at most limit.
func (d *Decoder) Uint(limit uint64) uint64 {
	v, n := binary.Uvarint(d.rest)
	if d.Require(n > 0 && v <= limit); d.failed {
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

// Uint32 reads an unsigned varint that fits 32 bits.
func (d *Decoder) Uint32() uint32 { return uint32(d.Uint(math.MaxUint32)) }

// Int reads a signed varint.
func (d *Decoder) Int() int64 {
	v := d.Uint(math.MaxUint64)
	return int64(v>>1) ^ -int64(v&1)
}

// Count reads how many items follow, each of at least itemSize bytes. A count that
// the remaining bytes cannot hold fails before anything is allocated for it.
func (d *Decoder) Count(itemSize int) int {
	return int(d.Uint(uint64(len(d.rest) / itemSize)))
}

// Next returns the next n bytes, which stay a part of the decoder's data.
func (d *Decoder) Next(n int) []byte {
	if d.Require(n <= len(d.rest)); d.failed {
		return nil
	}
	b := d.rest[:n:n]
	d.rest = d.rest[n:]
	return b
}

// Fill reads len(dst) bytes.
func (d *Decoder) Fill(dst []byte) { copy(dst, d.Next(len(dst))) }

// Bytes reads a counted string, which stays a part of the decoder's data.
func (d *Decoder) Bytes() []byte { return d.Next(d.Count(1)) }

// String reads a counted string. It returns likely itself if that is what it reads,
// which saves an allocation.
func (d *Decoder) String(likely string) string {
	if b := d.Bytes(); string(b) != likely {
		return string(b)
	}
	return likely
}
