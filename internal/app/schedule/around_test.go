package schedule

import (
	"testing"
	"time"
	_ "time/tzdata"
)

func TestAround(t *testing.T) {
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	const layout = "2006-01-02 15:04 -07"
	for _, c := range []struct {
		every               Period
		at, now, last, next string
	}{
		{Daily, "12:00", "2026-03-10 12:00 +01", "2026-03-10 12:00 +01", "2026-03-11 12:00 +01"},
		{Daily, "12:00", "2026-03-29 11:59 +02", "2026-03-28 12:00 +01", "2026-03-29 12:00 +02"},
		{Hourly, "00:20", "2026-10-25 02:10 +01", "2026-10-25 02:20 +02", "2026-10-25 02:20 +01"},
		{Weekly, "03:30", "2026-03-08 03:00 +01", "2026-03-01 03:30 +01", "2026-03-08 03:30 +01"},
		{Weekly, "03:30", "2026-03-14 23:00 +01", "2026-03-08 03:30 +01", "2026-03-15 03:30 +01"},
		{Monthly, "9pm", "2026-01-01 20:00 +01", "2025-12-01 21:00 +01", "2026-01-01 21:00 +01"},
		{Monthly, "9pm", "2026-01-31 20:00 +01", "2026-01-01 21:00 +01", "2026-02-01 21:00 +01"},
	} {
		var at Clock
		now, err := time.Parse(layout, c.now)
		if err != nil || at.UnmarshalText([]byte(c.at)) != nil {
			t.Fatal(c, err)
		}
		if last, next := Around(c.every, at, now.In(berlin)); last.Format(layout) != c.last || next.Format(layout) != c.next {
			t.Errorf("%v: got %v and %v", c, last, next)
		}
	}
}
