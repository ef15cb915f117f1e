package job

import (
	"errors"
	"testing"
	"time"
)

func TestAJobRunsOnceAtATime(t *testing.T) {
	book := Book(t.TempDir())
	for range 2 {
		release, err := book.Lock("home")
		if err != nil {
			t.Fatal(err)
		}
		if _, err := book.Lock("home"); !errors.Is(err, ErrRunning) {
			t.Errorf("second lock: %v", err)
		}
		release()
	}
}

func TestOverdue(t *testing.T) {
	now := time.Now()
	for last, want := range map[time.Time]bool{{}: true, now.Add(-time.Minute): false, now.Add(-2 * time.Hour): true, now.AddDate(1, 0, 0): true} {
		if got := (Record{LastSuccess: last}).Overdue(now, time.Hour); got != want {
			t.Errorf("last success %v: overdue is %v", last, got)
		}
	}
}
