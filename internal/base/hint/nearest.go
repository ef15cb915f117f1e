package hint

import "strings"

// Nearest returns the candidate closest to word, or "" if none is close. Letter case, and
// the choice between '-' and '_', do not count.
func Nearest(word string, candidates []string) string {
	typed := fold(word)
	best, least := "", len(typed)/3+2
	for _, candidate := range candidates {
		other := fold(candidate)
		cost := distance(typed, other)
		if len(typed) >= 3 && strings.Contains(string(other), string(typed)) {
			cost = min(cost, 2)
		}
		if cost < least && cost < len(typed) {
			best, least = candidate, cost
		}
	}
	return best
}

func fold(s string) []rune { return []rune(strings.ReplaceAll(strings.ToLower(s), "_", "-")) }

// distance counts insertions, deletions, substitutions and swaps of neighbours.
func distance(a, b []rune) int {
	older, old, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range a {
		older, old, row = old, row, older
		row[0] = i + 1
		for j := range b {
			cost := old[j]
			if a[i] != b[j] {
				cost = 1 + min(old[j], old[j+1], row[j])
			}
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				cost = min(cost, older[j-1]+1)
			}
			row[j+1] = cost
		}
	}
	return row[len(b)]
}
