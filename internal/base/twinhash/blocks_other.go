//go:build !amd64 || purego

package twinhash

var supported = false

func blocks(_, _ *[8]uint32, _, _ *byte, _ int) { panic("twinhash: not on this processor") }
