package pattern

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/quire-backup/quire/internal/base/hint"
)

func TestIncludesAndExcludes(t *testing.T) {
	// A path that ends in '/' is a directory. One that only leads somewhere is neither selected nor excluded.
	for _, c := range []struct{ exclude, include, selected, leading, excluded string }{
		{selected: "/ a a/b/"},
		{exclude: "*.o !keep.o", selected: "/ a.c keep.o d/keep.o", excluded: "a.o d/a.o a.o/keep.o"},
		{exclude: "tmp/ #x#", selected: "tmp", excluded: "tmp/ a/tmp/b #x#"},
		{exclude: "\xff* caf?", selected: "café a\xff", excluded: "\xffa caf\xe9"},
		{include: "*.jpg", selected: "a.jpg d/a.jpg a.jpg/x", leading: "/ d/ d/e/", excluded: "a.png d/a.png"},
		{include: "/docs/*/final", selected: "docs/a/final docs/a/final/x", leading: "docs/ docs/a/", excluded: "docs src/ docs/a/b/ docs/a/x"},
		{include: "a/**/z/", selected: "a/z/ a/b/c/z/x", leading: "a/ a/b/c/", excluded: "b/ a/z"},
		{include: "/docs !/docs/tmp /docs/tmp/keep", selected: "docs/a docs/tmp/keep", leading: "docs/tmp/", excluded: "docs/tmp/x docs/tmp/d/"},
		{exclude: "raw/", include: "*.jpg", selected: "a.jpg", excluded: "raw/ raw/a.jpg"},
		{exclude: "!a.png", include: "*.jpg", excluded: "a.png"},
	} {
		f, err := New(strings.Fields(c.exclude), strings.Fields(c.include))
		if err != nil {
			t.Fatal(err)
		}
		for i, paths := range []string{c.selected, c.leading, c.excluded} {
			for _, text := range strings.Fields(paths) {
				path, dir := strings.CutSuffix(text, "/")
				if selects, excludes := f.Selects(path, dir), f.Excludes(path, dir); selects != (i == 0) || excludes != (i == 2) {
					t.Errorf("exclude %q, include %q: %q is selected: %v, excluded: %v", c.exclude, c.include, text, selects, excludes)
				}
			}
		}
	}
}

func TestANilFilterTakesEverything(t *testing.T) {
	var f *Filter
	if f.Excludes("a/b", false) || !f.Selects("a/b", false) {
		t.Error("it does not")
	}
}

func TestMalformedPatternsAreRefused(t *testing.T) {
	for _, text := range []string{"[a", "a[]", `a\`, "[[:nothing:]]", "/", "!", "", "!only-negative"} {
		if _, err := New(nil, []string{text}); err == nil || hint.Of(err) == "" {
			t.Errorf("%q: %v", text, err)
		}
	}
	if f, err := New([]string{""}, nil); err != nil || f.Excludes("a", false) {
		t.Errorf("an empty exclude: %v", err)
	}
}

func TestNoPatternTakesExponentialTime(t *testing.T) {
	f, err := New([]string{strings.Repeat("*a", 60) + "*b*", strings.Repeat("**/*/", 30) + "b"}, nil)
	if err != nil || f.Excludes(strings.Repeat(strings.Repeat("a", 200)+"/", 60)+"a", false) {
		t.Errorf("excluded, or %v", err)
	}
}

func TestLinesAsPeopleSaveThem(t *testing.T) {
	const text = "café  \n\n# a comment\n\\#hash\nspace\\  \nslash\\\\ \n *.o"
	want := []string{"café", `\#hash`, `space\ `, `slash\\`, " *.o"}
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, data := range []string{text, text + "\n", "\ufeff" + text, strings.ReplaceAll(text, "\n", "\r\n"), string(wide)} {
		if got, err := Lines([]byte(data)); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q gave %q, %v", data, got, err)
		}
	}
	for _, data := range []string{"caf\xe9\n", strings.Repeat("a\n", MaxFileSize)} {
		if _, err := Lines([]byte(data)); err == nil {
			t.Errorf("%.10q was accepted", data)
		}
	}
}

func FuzzFilter(f *testing.F) {
	f.Add([]byte("*.o\n!a/**/[b-c[:digit:]]\n"), "/a/*/", "a/b/c")
	f.Add([]byte("\xff\xfe[\x00"), `**\/[!]-]`, "x")
	f.Fuzz(func(t *testing.T, file []byte, include, path string) {
		lines, _ := Lines(file)
		filter, err := New(lines, []string{include})
		if err != nil || slices.Contains(strings.Split(path, "/"), "") {
			return
		}
		if filter.Excludes(path, true) && (filter.Selects(path, true) || !filter.Excludes(path+"/x", false)) {
			t.Error("an excluded directory is selected, or has a child that is not excluded")
		}
	})
}

// Lines is Numbered without the numbers.
func Lines(data []byte) (texts []string, err error) {
	lines, err := Numbered(data)
	for _, line := range lines {
		texts = append(texts, line.Text)
	}
	return texts, err
}
