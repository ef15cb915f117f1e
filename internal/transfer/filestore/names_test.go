package filestore_test

import (
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/filestore"
)

// FuzzTempTarget checks that Sweep can find every temporary file, and can take no object for one.
func FuzzTempTarget(f *testing.F) {
	for _, name := range []string{"a/b", "a/0123456789abcdef", "a/" + strings.Repeat("b", 255), "~quire0123456789abcdef"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		_, isTemp := filestore.TempTarget(name)
		if contract.CheckName(name) != nil {
			return
		}
		temp := filestore.TempName(name)
		if target, found := filestore.TempTarget(temp); isTemp || !found || target != name && target != temp {
			t.Errorf("%q, written as %q, is read as %q", name, temp, target)
		}
	})
}
