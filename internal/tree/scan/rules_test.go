package scan

import (
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

func FuzzSelection(f *testing.F) {
	f.Add("a/b", "a", "a/c")
	f.Add("a", "a/b", "ab")
	f.Add("a/b", "a/c/d", "a/c")
	f.Add("../a", "a//b", "a")
	f.Fuzz(func(t *testing.T, first, second, path string) {
		s, err := newSelection([]string{first, second})
		names := strings.Split(path, "/")
		if err != nil || slices.Contains(names, "") {
			return
		}
		known := true
		for i := 0; i < len(names) && s != nil; i++ {
			s, known = s[names[i]]
		}
		if whole := known && s == nil; whole != (manifest.Within(path, first) || manifest.Within(path, second)) {
			t.Errorf("%q is selected whole: %v", path, whole)
		}
	})
}
