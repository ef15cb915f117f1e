package hint

import "testing"

func TestNearest(t *testing.T) {
	words := []string{"backup", "restore", "keep-daily", "keep-last", "ls", "log"}
	for typed, want := range map[string]string{
		"bakcup": "backup", "RESTOR": "restore", "keep_dayly": "keep-daily", "daily": "keep-daily", "lgo": "log", "x": "", "frobnicate": "", "": "",
	} {
		if got := Nearest(typed, words); got != want {
			t.Errorf("Nearest(%q) = %q, want %q", typed, got, want)
		}
	}
}
