package files

import (
	"regexp"
	"strings"
	"testing"
)

func TestObjectsAreKnownByTheFormOfTheirNames(t *testing.T) {
	form := regexp.MustCompile(`^(?:[\w-]{24}/)*[\w-]{24}\.[\w-]{12}$`)
	element := strings.Repeat("aZ0-_9", 4)
	for _, sound := range []string{element + ".0123456789ab", element + "/" + element + ".0123456789ab"} {
		for i := range len(sound) {
			names := []string{sound[:i], sound[i:]}
			for c := range 256 {
				names = append(names, sound[:i]+string([]byte{byte(c)})+sound[i+1:])
			}
			for _, name := range names {
				if IsObject(name) != form.MatchString(name) {
					t.Fatalf("%q: got %v", name, IsObject(name))
				}
			}
		}
	}
}
