package contract_test

import (
	"io/fs"
	"regexp"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/transfer/contract"
)

func FuzzCheck(f *testing.F) {
	for _, name := range []string{".quire/a-b_C", "", ".", "a/../b", "/a", "a/", `a\b`, "é", "a\n", strings.Repeat("a", 800), strings.Repeat("a", 801)} {
		f.Add(name)
	}
	allowed := regexp.MustCompile(`^[\w./-]{1,800}$`)
	f.Fuzz(func(t *testing.T, name string) {
		valid := allowed.MatchString(name) && fs.ValidPath(name) && name != "."
		if err := contract.CheckName(name); (err == nil) != valid {
			t.Fatalf("Check(%q): %v", name, err)
		}
		for i := 0; valid && i <= len(name); i++ {
			if err := contract.CheckPrefix(name[:i]); err != nil {
				t.Fatal(err)
			}
		}
	})
}
