package bufpool

import "testing"

func TestBuffersFitAndCostWhatIsSaid(t *testing.T) {
	for class := range classes {
		for _, size := range []int{0, smallest << class, smallest<<class + 1, capacity(class), capacity(class) + 1} {
			Put(make([]byte, size)) // A slice from elsewhere must not come back as a larger one.
			b := Get(size)
			if len(b) != size || int64(cap(b)) != Cost(size) || cap(b) > max(2*size, capacity(0)) {
				t.Errorf("asked for %d: got %d of %d, at a cost of %d", size, len(b), cap(b), Cost(size))
			}
			Put(b)
		}
	}
}
