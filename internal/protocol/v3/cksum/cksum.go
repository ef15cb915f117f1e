// Package cksum computes the checksum that POSIX cksum prints.
package cksum

import (
	"encoding/binary"
	"hash/crc32"
	"math/bits"
)

// Digest is a running checksum. The zero value is ready for use.
//
// POSIX uses the IEEE polynomial with each byte's high bit first, and hash/crc32 takes
// the low bit first. Mirroring the bytes going in and the sum coming out makes the two
// agree, which lets the processor's CRC instructions do the work.
type Digest struct {
	register uint32
	length   uint64
	mirrored [4096]byte
}

// Write adds p to the checksum. It never fails.
func (d *Digest) Write(p []byte) (int, error) {
	d.length += uint64(len(p))
	for rest := p; len(rest) > 0; {
		n := min(len(rest), len(d.mirrored))
		mirror(d.mirrored[:n], rest[:n])
		d.register = ^crc32.Update(^d.register, crc32.IEEETable, d.mirrored[:n])
		rest = rest[n:]
	}
	return len(p), nil
}

// Sum32 returns the checksum of what was written so far.
func (d *Digest) Sum32() uint32 {
	var length []byte
	for n := d.length; n > 0; n >>= 8 {
		length = append(length, bits.Reverse8(byte(n)))
	}
	return bits.Reverse32(crc32.Update(^d.register, crc32.IEEETable, length))
}

// mirror reverses the bits within each byte.
func mirror(dst, src []byte) {
	for len(src) >= 8 && len(dst) >= 8 {
		x := binary.LittleEndian.Uint64(src)
		x = x>>1&0x5555555555555555 | x&0x5555555555555555<<1
		x = x>>2&0x3333333333333333 | x&0x3333333333333333<<2
		x = x>>4&0x0f0f0f0f0f0f0f0f | x&0x0f0f0f0f0f0f0f0f<<4
		binary.LittleEndian.PutUint64(dst, x)
		dst, src = dst[8:], src[8:]
	}
	for i, b := range src {
		dst[i] = bits.Reverse8(b)
	}
}
