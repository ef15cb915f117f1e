package extract

import (
	"regexp"
	"testing"
)

// FuzzIsTemp guards the test by which a restore removes files from its target.
func FuzzIsTemp(f *testing.F) {
	for _, name := range []string{tempName("a"), ".quire-.tmp", ".quire-0123456789ab-0123456789a.tmp"} {
		f.Add(name)
	}
	ours := regexp.MustCompile(`^\.quire-[0-9a-f]{24}\.tmp$`)
	f.Fuzz(func(t *testing.T, name string) {
		if isTemp(name) != ours.MatchString(name) || !isTemp(tempName(name)) {
			t.Errorf("%q or its temporary name is misjudged", name)
		}
	})
}
