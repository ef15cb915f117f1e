package bucket

import (
	"maps"
	"regexp"
	"slices"
	"strings"
)

const maxItems = 9 // B2 takes ten, and a backend may add one.

var metadataKey = regexp.MustCompile(`^[a-z0-9_]{1,50}$`)

// FitMetadata returns the items that can be sent as headers and whose costs fit in room.
func FitMetadata(items map[string]string, room int, cost func(key, value string) int) map[string]string {
	fitted := make(map[string]string, len(items))
	// Short items go first, so that one long one cannot crowd out the rest.
	for _, key := range slices.SortedFunc(maps.Keys(items), func(a, b string) int { return len(items[a]) - len(items[b]) }) {
		value := items[key]
		printable := !strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' })
		if c := cost(key, value); c <= room && len(fitted) < maxItems && printable && metadataKey.MatchString(key) {
			fitted[key] = value
			room -= c
		}
	}
	return fitted
}
