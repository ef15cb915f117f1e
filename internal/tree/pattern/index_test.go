package pattern

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestAnIndexChangesNoVerdictAndNoWarning(t *testing.T) {
	names := []string{"a", "B", "b", "a.go", "x.tar.gz", ".go", "caf\u00e9", "cafe\u0301", "\xff.go"}
	parts := append([]string{"*", "**", "*.go", "*.GO", "*.tar.gz", "a*.gz", "?", "[ab]", "a.*", `\a`}, names...)
	joined := func(elements []string) *rapid.Generator[string] {
		return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(elements), 1, 3), func(e []string) string { return strings.Join(e, "/") })
	}
	patterns := rapid.Custom(func(t *rapid.T) string {
		return rapid.SampledFrom([]string{"", "", "/", "!", " "}).Draw(t, "start") + joined(parts).Draw(t, "body") + rapid.SampledFrom([]string{"", "", "/"}).Draw(t, "end")
	})
	rapid.Check(t, func(t *rapid.T) {
		r := Rules{Exclude: rapid.SliceOfN(patterns, 0, 3).Draw(t, "exclude"), IgnoreCase: rapid.Bool().Draw(t, "fold")}
		for i := range fewRules + 1 {
			r.Exclude = append(r.Exclude, fmt.Sprint("other", i))
		}
		indexed, err := r.Compile()
		if err != nil {
			t.Fatal(err)
		}
		plain, _ := r.Compile()
		plain.excludeIndex = nil
		for _, path := range rapid.SliceOfN(joined(names), 40, 40).Draw(t, "paths") {
			if dir := len(path)%2 == 0; indexed.Excludes(path, dir) != plain.Excludes(path, dir) {
				t.Fatalf("they differ on %q", path)
			}
		}
		if got, want := fmt.Sprint(indexed.Doubts()), fmt.Sprint(plain.Doubts()); got != want {
			t.Fatalf("the warnings are %s, and should be %s", got, want)
		}
	})
}

func TestAPathMeetsFewOfManyPlainRules(t *testing.T) {
	var texts []string
	for i := range 1000 {
		texts = append(texts, fmt.Sprintf("/site%d/index.html", i), fmt.Sprint("name", i), fmt.Sprint("*.e", i), fmt.Sprintf("/build%d/*", i))
	}
	f, err := New(texts, nil)
	if err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]int{"docs/index.html": 0, "site7/index.html": 1, "build3/name5/a.e9": 2} {
		if got := f.excludeIndex.candidates(nil, f.exclude, &subject{path: path}); len(got) != want {
			t.Errorf("%s meets the rules %v", path, got)
		}
	}
}

func TestAPatternAfterALongListStillGetsItsWarning(t *testing.T) {
	var r Rules
	for i := range 2 * maxDoubted {
		r.Exclude = append(r.Exclude, fmt.Sprint("other", i))
	}
	r.Exclude = append(r.Exclude, "thumbs.db")
	f, err := r.Compile()
	if err != nil {
		t.Fatal(err)
	}
	if f.Excludes("Thumbs.DB", false) || len(f.Doubts()) != 1 {
		t.Errorf("got the warnings %v", f.Doubts())
	}
}
