package parity

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/klauspost/reedsolomon"
)

func TestAccumulateAtAnyPlaceAndLength(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var field reedsolomon.LowLevel
	for range 60 {
		width, count := 1+random.Int64N(200_000), 1+random.Int64N(maxRows)
		data := make([]byte, random.Int64N(5*width))
		_, _ = rand.NewChaCha8([32]byte{byte(width)}).Read(data)
		at := random.Int64N((dataRows - 5) * width)
		got, want := make([]byte, count*width), make([]byte, count*width)
		accumulate(got, width, data, at)
		for done := int64(0); done < int64(len(data)); {
			row, column := (at+done)/width, (at+done)%width
			part := data[done:min(done+width-column, int64(len(data)))]
			for j := range count {
				field.GalMulSliceXor(factor(int(j), int(row)), part, want[j*width+column:][:len(part)])
			}
			done += int64(len(part))
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("%d bytes at %d in %d rows of %d", len(data), at, count, width)
		}
	}
}

func BenchmarkAccumulate(b *testing.B) {
	width := Shape{PackSize: 16 << 20}.width()
	for _, size := range []int{16 << 10, 256 << 10, 4 << 20, 16 << 20} {
		b.Run(fmt.Sprint(size>>10, "KiB"), func(b *testing.B) {
			rows, data := make([]byte, maxRows*width), bytes.Repeat([]byte("parity.."), size/8)
			b.SetBytes(int64(size))
			for at := int64(0); b.Loop(); at = (at + int64(size)) % (200 * width) {
				accumulate(rows, width, data, at)
			}
		})
	}
}
