//go:build unix

package main

import (
	"testing"

	"github.com/quire-backup/quire/bench/internal/work"
)

func took(program string, seconds float64) result {
	return result{key: key{work.Source.Name, directory.name, program, steps[backingUp].name}, Seconds: seconds, Scale: 1}
}

func (r result) with(change func(*result)) result {
	change(&r)
	return r
}

func TestLead(t *testing.T) {
	over := func(r *result) { r.Over = true }
	ours := func(seconds float64) result { return took(quirePacks, seconds) }
	restic := func(seconds float64) result { return took("restic", seconds) }
	for name, c := range map[string]struct {
		rows []result
		want string
	}{
		"the median counts":        {[]result{ours(9), ours(1), ours(2), restic(4)}, "2.00"},
		"two runs give their mean": {[]result{ours(1), ours(3), restic(5)}, "2.50"},
		"the best rival counts":    {[]result{ours(2), restic(9), took("kopia", 3)}, "1.50"},
		"the floor is no rival":    {[]result{ours(2), took(floor, 1)}, absent},
		"a near miss":              {[]result{ours(1), restic(1.999)}, "1.99"},
		"a rival far over":         {[]result{ours(2), restic(10).with(over)}, "over 5.00"},
		"a rival cut off early":    {[]result{ours(8), restic(10).with(over)}, "over 1.25"},
		"Quire over":               {[]result{ours(10).with(over), restic(5)}, "under 0.50"},
		"one failure":              {[]result{ours(1), ours(1), ours(1).with(func(r *result) { r.Failed = true }), restic(9)}, absent},
		"an earlier build":         {[]result{ours(1).with(func(r *result) { r.Version = "old" }), ours(4), restic(4)}, "1.00"},
		"another scale":            {[]result{ours(1).with(func(r *result) { r.Scale = 0.1 }), restic(4)}, absent},
	} {
		all := summarize(c.rows)
		of := func(program string) result { return all.byKey[took(program, 0).key] }
		if got := lead(of, quirePacks); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
