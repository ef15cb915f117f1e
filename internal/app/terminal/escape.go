// Package terminal talks to the person at the keyboard: it asks, and it makes other
// people's text safe to show.
package terminal

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Escape spells out, as Go would, whatever in s could move the cursor, start an escape
// sequence or reorder the line, and every byte that is not UTF-8.
func Escape(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, disturbs) {
		return s
	}
	var out strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if disturbs(r) || r == utf8.RuneError && size == 1 {
			quoted := strconv.QuoteToASCII(s[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		} else {
			out.WriteString(s[:size])
		}
		s = s[size:]
	}
	return out.String()
}

// EscapeJSON spells out what Escape would and a JSON encoder does not. The value stays the same.
func EscapeJSON(text string) string {
	// Below a space, what an encoder has left is layout, not part of a string.
	left := func(r rune) bool { return r > ' ' && disturbs(r) }
	if !strings.ContainsFunc(text, left) {
		return text
	}
	var out strings.Builder
	for _, r := range text {
		if left(r) {
			fmt.Fprintf(&out, `\u%04x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}

func disturbs(r rune) bool {
	if r < utf8.RuneSelf {
		return r < ' ' || r == 0x7f
	}
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}
