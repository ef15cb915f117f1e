//go:build !purego

package argon

import "golang.org/x/sys/cpu"

//go:noescape
func mixAVX512(out, old, x, y *block)

//go:noescape
func mixAVX2(out, old, x, y *block)

// mixers returns those that this processor can run, the fastest first.
func mixers() (all []mixer) {
	if cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW {
		all = append(all, mixAVX512)
	}
	if cpu.X86.HasAVX2 {
		all = append(all, mixAVX2)
	}
	return all
}
