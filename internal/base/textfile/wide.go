package textfile

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// fromWide converts UTF-16 and UTF-32 to UTF-8, and returns anything else unchanged.
func fromWide(data []byte) (string, error) {
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")):
		return fromUTF32(data, binary.LittleEndian)
	case bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")):
		return fromUTF32(data, binary.BigEndian)
	case bytes.HasPrefix(data, []byte("\xff\xfe")):
		return fromUTF16(data, binary.LittleEndian)
	case bytes.HasPrefix(data, []byte("\xfe\xff")):
		return fromUTF16(data, binary.BigEndian)
	}
	if order := unmarkedOrder(data); order != nil {
		return fromUTF16(data, order)
	}
	return string(data), nil
}

// unmarkedOrder recognises UTF-16 without a mark by the zero halves of its ASCII characters,
// which fall on one side. It returns nil for anything else.
func unmarkedOrder(data []byte) binary.ByteOrder {
	if len(data)%2 != 0 {
		return nil
	}
	var zeros [2]int
	for i, b := range data {
		if b == 0 {
			zeros[i%2]++
		}
	}
	// A stray NUL in 8-bit text must not turn it into Chinese. Either ASCII is a good part
	// of the text, or the text ends as only a line of UTF-16 does.
	common := func(side int) bool { return zeros[side]*3 >= len(data)/2 && zeros[side] > 4*zeros[1-side] }
	switch {
	case zeros[0]+zeros[1] == 0:
		return nil
	case common(1), bytes.HasSuffix(data, []byte("\n\x00")) && !bytes.Contains(data, []byte("\r\n")):
		return binary.LittleEndian
	case common(0), bytes.HasSuffix(data, []byte("\x00\n")) && !bytes.Contains(data, []byte("\r\n")):
		return binary.BigEndian
	}
	return nil
}

func fromUTF16(data []byte, order binary.ByteOrder) (string, error) {
	if len(data)%2 != 0 {
		return "", refuse("it starts as UTF-16 but has an odd number of bytes")
	}
	var text strings.Builder
	for ; len(data) > 0; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			var low rune
			if len(data) >= 4 {
				data = data[2:]
				low = rune(order.Uint16(data))
			}
			if r = utf16.DecodeRune(r, low); r == utf8.RuneError {
				return "", refuse("line %d is not valid UTF-16", strings.Count(text.String(), "\n")+1)
			}
		}
		text.WriteRune(r)
	}
	return text.String(), nil
}

func fromUTF32(data []byte, order binary.ByteOrder) (string, error) {
	var text strings.Builder
	for ; len(data) > 0; data = data[4:] {
		if len(data) < 4 || !utf8.ValidRune(rune(order.Uint32(data))) {
			return "", refuse("line %d is not valid UTF-32", strings.Count(text.String(), "\n")+1)
		}
		text.WriteRune(rune(order.Uint32(data)))
	}
	return text.String(), nil
}
