package pattern

import (
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/base/hint"
)

// walk judges a small tree below /home/me/stuff, and returns what is left out and the advice.
func walk(t *testing.T, r Rules) (out, advice string) {
	t.Setenv("HOME", "/home/me")
	t.Setenv("USERPROFILE", "/home/me")
	paths := strings.Split("secret/ docs/ docs/a.TMP docs/deep/ docs/deep/x cafe\u0301 r\u00e9sum\u00e9 b.o B.O x[1]", " ")
	r.Top = Top{Paths: []string{"/home/me/stuff", "C:/Users/me/stuff"}, Has: func(name string) bool { return slices.Contains(paths, name+"/") }}
	f, err := r.Compile()
	if err != nil {
		t.Fatal(err)
	}
	var left []string
	for _, path := range paths {
		below := func(dir string) bool { return strings.HasSuffix(dir, "/") && strings.HasPrefix(path, dir) }
		if !slices.ContainsFunc(left, below) && f.Excludes(strings.TrimSuffix(path, "/"), strings.HasSuffix(path, "/")) {
			left = append(left, path)
		}
	}
	for _, doubt := range f.Doubts() {
		advice += hint.Of(doubt)
	}
	return strings.Join(left, " "), advice
}

func TestPatternsAsPeopleTypeThem(t *testing.T) {
	const byCase = ", or add --ignore-case: letter case counts"
	for typed, want := range map[string][2]string{
		"/home/me/stuff/secret": {"secret/"}, "/home/me/stuff/secret/": {"secret/"}, "~/stuff/secret": {"secret/"},
		"$HOME/stuff/secret": {"secret/"}, "${HOME}/stuff/secret": {"secret/"}, "./secret": {"secret/"},
		"/home/*/stuff/secret": {"secret/"}, "/home/**/deep": {"docs/deep/"}, `c:\users\me\stuff\secret\`: {"secret/"},
		"caf\u00e9": {"cafe\u0301"}, "re\u0301sum*": {"r\u00e9sum\u00e9"}, "cafe???": {}, "cafe??": {"cafe\u0301"},
		"node_modules/": {}, "/home/me/other/secret": {}, "./deep": {}, "*.o": {"b.o"},
		"stuff/secret": {"", "write /secret"}, "me/stuff/docs/deep": {"", "write /docs/deep"}, `docs\a.TMP`: {"", "write docs/a.TMP"},
		`"secret"`: {"", "write secret"}, "'~/stuff/secret'": {"", "write /secret"}, "  secret": {"", "write secret"},
		"secret # keys": {"", "write secret"}, "{secret,docs,none}": {"", "write one pattern for each: secret  docs"},
		"**/stuff/secret": {"", "write /secret"}, "*/stuff/secret": {"", "write /secret"}, "~/Stuff/secret": {"", "write /secret"},
		"~/stuff/./secret": {"", "write /secret"}, "$HOME/stuff/docs/../secret/": {"", "write /secret/"}, "secret/.": {"", "write secret"},
		"file:///home/me/stuff/secret": {"", "write /secret"}, "*/secret": {"", "write **/secret"}, "deep/x": {"", "write **/deep/x"}, "/deep/x": {},
		"- secret": {"", "write secret"}, "*.o, secret;none": {"", "write one pattern for each: *.o  secret  *.O" + byCase},
		`\.TMP$`: {"", "write *.TMP"}, ".TMP$": {"", "write *.TMP"}, "x[1]": {"", `write x\[1]`}, `x\[1]`: {"x[1]"},
		"*.tmp": {"", "write *.TMP" + byCase}, "Secret/": {"", "write secret/" + byCase},
	} {
		if out, advice := walk(t, Rules{Exclude: []string{typed}}); out != want[0] || advice != want[1] {
			t.Errorf("%q leaves out %q with the advice %q, want %q", typed, out, advice, want)
		}
	}
}

func TestOtherRulesAsPeopleTypeThem(t *testing.T) {
	const rest = " cafe\u0301 r\u00e9sum\u00e9 b.o B.O x[1]"
	for _, c := range []struct {
		rules       Rules
		out, advice string
	}{
		{Rules{Exclude: []string{"*.tmp", "R\u00c9SUM*"}, IgnoreCase: true}, "docs/a.TMP r\u00e9sum\u00e9", ""},
		{Rules{Exclude: []string{"~/STUFF/secret"}, IgnoreCase: true}, "secret/", ""},
		{Rules{Exclude: []string{"*.tmp", "*.TMP"}}, "docs/a.TMP", ""},
		{Rules{Exclude: []string{"*.TMP", "!~/stuff/docs/a.TMP"}}, "", ""},
		{Rules{Exclude: []string{"*.TMP", `!docs\a.TMP`}}, "docs/a.TMP", "write !docs/a.TMP"},
		{Rules{Include: []string{"~/stuff/docs"}}, "secret/" + rest, ""},
		{Rules{Include: []string{"~/stuff"}}, "", ""},
		{Rules{Include: []string{"/secret", "stuff/docs/deep/x"}}, "docs/" + rest, "write /docs/deep/x"},
	} {
		if out, advice := walk(t, c.rules); out != c.out || advice != c.advice {
			t.Errorf("%q, %q leave out %q with the advice %q", c.rules.Exclude, c.rules.Include, out, advice)
		}
	}
}

func TestAPatternThatMeantSomethingKeepsItsMeaning(t *testing.T) {
	top := Top{Paths: []string{"/data"}, Has: func(name string) bool { return name == "data" }}
	for _, text := range []string{"/data/*", "/*/cache", "data/x"} {
		if got := top.resolve(text); got != text {
			t.Errorf("%q became %q", text, got)
		}
	}
}
