package terminal

import (
	"strings"
	"testing"
	"time"
)

func TestLine(t *testing.T) {
	half := Counts{1200, 3000, 100 << 20, 200 << 20}
	for _, c := range []struct {
		counts Counts
		width  int
		want   string
	}{
		{half, 80, "[======      ]  50%  1,200/3,000 files  100 MiB/200 MiB  10 MiB/s  10s left"},
		{half, 0, " 50%  1,200/3,000 files  100 MiB/200 MiB  10 MiB/s  10s left"},
		{half, 12, " 50%  1,200"},
		{Counts{Files: 3, Bytes: 20480}, 80, "3 files  20 KiB  2.0 KiB/s"},
		{Counts{5, 4, 300, 200}, 0, "100%  5/5 files  300 B/300 B  30 B/s"},
	} {
		if got := new(Meter).Line(c.counts, 10*time.Second, c.width); got != c.want {
			t.Errorf("got  %q\nwant %q", got, c.want)
		}
	}
}

func TestTheRateForgetsAFastStart(t *testing.T) {
	var m Meter
	var line string
	for second := range int64(60) {
		line = m.Line(Counts{Bytes: 1<<30 + second<<10, TotalBytes: 1<<30 + (59+3720)<<10}, time.Duration(second+1)*time.Second, 0)
	}
	if !strings.HasSuffix(line, "1.0 KiB/s  1h02m left") {
		t.Error(line)
	}
}
