package inflight

import (
	"testing"
	"time"
)

func (g *Gauge) uploads(count int, megabytesASecond float64) {
	for range count {
		g.Note(4e6, time.Duration(4/megabytesASecond*float64(time.Second)))
	}
}

func TestOnlyAConnectionOfMiddlingSpeedGetsCompany(t *testing.T) {
	for speed, want := range map[float64]bool{1: false, 10: true, 100: false} {
		var g Gauge
		if g.Note(1000, 100*time.Microsecond); g.Measured() || g.Wide() {
			t.Error("a small upload was taken for a measure")
		}
		if g.uploads(1, speed); !g.Measured() || g.Wide() != want {
			t.Errorf("at %v MB/s, wide is %v", speed, g.Wide())
		}
	}
}

func TestAFailedTrialIsRepeatedEverMoreRarely(t *testing.T) {
	var g Gauge
	g.uploads(1, 10)
	for _, rest := range []int{4, 8, 16} {
		g.uploads(100, 4)
		if g.uploads(rest-1, 10); g.Wide() {
			t.Fatalf("a trial began after %d uploads", rest-1)
		}
		if g.uploads(1, 10); !g.Wide() {
			t.Fatalf("no trial began after %d uploads", rest)
		}
	}
}

func TestAReserveIsAddedInPartAndTakenAwayAsBytesComeBack(t *testing.T) {
	b := NewBudget(10).WithReserve(10)
	want := func(free int64) {
		t.Helper()
		if b.bytes.TryAcquire(free+1) || !b.bytes.TryAcquire(free) {
			t.Fatalf("want %d bytes free", free)
		}
	}
	want(10)
	b.Widen(4)
	want(4)
	b.Widen(100)
	want(6)
	b.Widen(3)
	b.Give(10)
	want(3)
}
