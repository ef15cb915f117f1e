package textfile

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryWayOfSavingGivesTheSameText(t *testing.T) {
	encodings := []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	}
	for _, want := range []string{"", "a", "*.tmp\ncafé 🐈\n", "длинныйпароль\n", "一个很长的密码\n"} {
		for _, ending := range []string{"\n", "\r\n"} {
			for _, e := range encodings {
				data, err := e.NewEncoder().Bytes([]byte(strings.ReplaceAll(want, "\n", ending)))
				if err != nil {
					t.Fatal(err)
				}
				if got, err := Decode(data); got != want || err != nil {
					t.Errorf("%v: Decode(%q) = %q, %v; want %q", e, data, got, err, want)
				}
			}
		}
	}
	if got, err := Decode([]byte("a\rb\r\r\n\uFEFFc")); got != "a\nb\nc" || err != nil {
		t.Errorf("mixed line endings: %q, %v", got, err)
	}
}

func TestRefusalsGiveTheLineButNotTheText(t *testing.T) {
	for data, want := range map[string]string{
		"one\nsecret\xe9\n":            "line 2 is not UTF-8",
		"secret\x00secret secret":      "line 1 holds a NUL",
		"\xff\xfes\x00e":               "odd number",
		"\xff\xfe\n\x00\x00\xd8s\x00":  "line 2 is not valid UTF-16",
		"\xff\xfe\x00\x00\xff\xff\xff": "line 1 is not valid UTF-32",
	} {
		_, err := Decode([]byte(data))
		if !errors.Is(err, ErrEncoding) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("Decode(%q): %v; want %q", data, err, want)
		}
	}
}

func TestRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "list")
	if err := os.WriteFile(path, []byte("caf\xe9\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := ReadRaw(path, 6); got != "caf\xe9\n" || err != nil {
		t.Errorf("ReadRaw = %q, %v", got, err)
	}
	if _, err := ReadRaw(path, 5); err == nil || err.Error() != path+": larger than the limit of 5 B" {
		t.Errorf("past the limit: %v", err)
	}
	if _, err := Read(path, 6); !errors.Is(err, ErrEncoding) {
		t.Errorf("Read: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00\n\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, _ := Decode(data); strings.ContainsAny(text, "\r\x00") || strings.ToValidUTF8(text, "") != text {
			t.Errorf("Decode(%q) = %q", data, text)
		}
	})
}
