package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/vault/tuning"
)

func TestAKeySurvivesPaper(t *testing.T) {
	ring, file := crypt.NewKeyring(), crypt.NewKeyFile("packs")
	const name = `my "old" laptop`
	if err := file.SetSlot(name, "secret", ring, tuning.Quick().Cost); err != nil {
		t.Fatal(err)
	}
	if err := file.SetWriteOnlySlot("web <1>", "other", ring, tuning.Quick().Cost); err != nil {
		t.Fatal(err)
	}
	text := string(file.Marshal(ring))
	opens := func(typed string) string {
		t.Helper()
		read, err := crypt.ParseKeyFile(unwrapKey(typed))
		if err != nil {
			t.Fatalf("%v in:\n%s", err, typed)
		}
		_, slot, err := read.Unlock("secret")
		if err != nil {
			t.Fatalf("%v in:\n%s", err, typed)
		}
		return slot
	}
	if got := opens(text); got != name {
		t.Errorf("the key is called %q, want %q", got, name)
	}
	opens(strings.NewReplacer(` "`, ` “`, `"`, `”`).Replace(text))
	for width := 1; width <= 80; width++ {
		var lines []string
		for line := range slices.Chunk([]byte(text), width) {
			lines = append(lines, string(line))
		}
		opens(strings.Join(lines, " \n\t"))
	}
}
