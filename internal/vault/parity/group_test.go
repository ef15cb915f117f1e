package parity

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestDepthIsThatOfTheFullestColumn(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		width := 1 + random.Int64N(8)
		var members []member
		columns, at := make([]int, width), int64(0)
		for range random.IntN(6) {
			m := member{at: at + random.Int64N(10), length: 1 + random.Int64N(20)}
			for at = m.at; at < m.end(); at++ {
				columns[at%width]++
			}
			members = append(members, m)
		}
		if got, want := depth(members, width), slices.Max(columns); got != want {
			t.Fatalf("the depth of %v at a width of %d is %d, want %d", members, width, got, want)
		}
	}
}
