package cksum_test

import (
	"slices"
	"testing"

	"github.com/quire-backup/quire/internal/protocol/v3/cksum"
	"github.com/quire-backup/quire/internal/protocol/v3/v3test"
)

func sumInSteps(data []byte, step int) uint32 {
	var d cksum.Digest
	for chunk := range slices.Chunk(data, step) {
		_, _ = d.Write(chunk)
		d.Sum32()
	}
	return d.Sum32()
}

func TestVectors(t *testing.T) {
	for _, file := range v3test.Load(t).Files {
		for _, step := range []int{1, 7, 4096} {
			if got := sumInSteps(file.Plain, step); got != file.Checksum {
				t.Errorf("%d bytes in steps of %d: got %d, want %d", len(file.Plain), step, got, file.Checksum)
			}
		}
	}
}

func BenchmarkWrite(b *testing.B) {
	var d cksum.Digest
	data := v3test.Bytes(128 << 10)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		_, _ = d.Write(data)
	}
}
