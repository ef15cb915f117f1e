//go:build !purego

package twinhash

import "golang.org/x/sys/cpu"

var supported = cpu.X86.HasSSSE3 && hasSHA()

func hasSHA() bool

// blocks hashes n bytes at p into x, and n bytes at q into y. n is a positive multiple of the block size.
//
//go:noescape
func blocks(x, y *[8]uint32, p, q *byte, n int)
