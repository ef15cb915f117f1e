package naming_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/naming"
)

var key = [32]byte{1, 2, 3}

// plainly hashes a path with none of the Namer's short cuts.
func plainly(elements []string) string {
	var hashes []string
	for i := range elements {
		if i < 29 || i == len(elements)-1 {
			mac := hmac.New(sha256.New, key[:])
			mac.Write([]byte(strings.Join(elements[:i+1], "/")))
			hashes = append(hashes, base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:18]))
		}
	}
	return strings.Join(hashes, "/")
}

func TestANameDoesNotDependOnTheOnesBefore(t *testing.T) {
	element := rapid.SampledFrom([]string{"a", "b", "\xff", "caf\u00e9", "cafe\u0301", strings.Repeat("long", 100)})
	rapid.Check(t, func(t *rapid.T) {
		namer, dir := naming.New(key), rapid.SliceOfN(element, 40, 40).Draw(t, "directory")
		for range 10 {
			depth := rapid.SampledFrom([]int{0, 1, 2, 28, 29, 30, 40}).Draw(t, "depth")
			elements := append(dir[:depth:depth], element.Draw(t, "name"))
			path, want := strings.Join(elements, "/"), plainly(elements)
			if got := namer.Path(path); got != want {
				t.Fatalf("got %s, want %s", got, want)
			}
			if got := namer.Object(path, [16]byte{0xfb, 0xff, 8: 1, 9: 0xff}); got != want+".-_8AAAAAAAAB" {
				t.Fatalf("got %s for an object of %s", got, want)
			}
		}
	})
}

func TestDeepPathsStayShortAndDistinct(t *testing.T) {
	namer, top := naming.New(key), strings.Repeat("d/", 500)
	a, b := namer.Object(top+"a/file", [16]byte{}), namer.Object(top+"b/file", [16]byte{})
	if err := contract.CheckName(a); err != nil || len(a) != 762 || a == b {
		t.Errorf("got %s and %s: %v", a, b, err)
	}
}
