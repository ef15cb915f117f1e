// Package kmac implements KMAC256 of NIST SP 800-185 over the standard library's cSHAKE256.
package kmac

import (
	"bytes"
	"crypto/sha3"
	"encoding/binary"
	"slices"
)

const rate = 136

// Sum256 returns size bytes of KMAC256. The size is part of the input, so a shorter
// output is no prefix of a longer one.
func Sum256(key, data []byte, customization string, size int) []byte {
	input := slices.Concat(leftEncode(rate), leftEncode(8*len(key)), key)
	input = append(input, make([]byte, (rate-len(input)%rate)%rate)...)
	input = slices.Concat(input, data, rightEncode(8*size))

	out := make([]byte, size)
	shake := sha3.NewCSHAKE256([]byte("KMAC"), []byte(customization))
	_, _ = shake.Write(input) // Neither call can fail.
	_, _ = shake.Read(out)
	return out
}

func leftEncode(n int) []byte {
	d := digits(n)
	return append([]byte{byte(len(d))}, d...)
}

func rightEncode(n int) []byte {
	d := digits(n)
	return append(d, byte(len(d)))
}

// digits is n in base 256, with at least one digit.
func digits(n int) []byte {
	b := binary.BigEndian.AppendUint64(nil, uint64(n))
	return append(bytes.TrimLeft(b[:7], "\x00"), b[7])
}
