package gcpace

import "testing"

func TestTheGoalIsTheFloorOrALittleAboveWhatLives(t *testing.T) {
	const mebi = 1 << 20
	for sizes, want := range map[[2]uint64]int{{0, 0}: 1500, {8, 8}: 700, {32, 1}: 100, {80, 1}: 10, {4096, 4096}: 50, {4096, 0}: 1} {
		if got := growth(sizes[0]*mebi, sizes[1]*mebi); got != want {
			t.Errorf("with %d MiB live and scanned the heap may grow by %d%%, want %d%%", sizes, got, want)
		}
	}
}
