package pattern

import (
	"cmp"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/quire-backup/quire/internal/base/environ"
)

// Top is the directory that patterns are relative to. With the zero Top they stand as they are.
type Top struct {
	// Paths are its absolute paths, with '/' between elements.
	Paths []string
	// Has reports whether it has a child of this name.
	Has func(name string) bool
	// fold ignores the letter case of Paths.
	fold bool
}

// OnDisk returns the Top for a directory of this machine.
func OnDisk(dir string) Top {
	top := Top{Paths: []string{filepath.ToSlash(dir)}, Has: func(name string) bool {
		_, err := os.Lstat(filepath.Join(dir, name))
		return err == nil
	}}
	if resolved, err := filepath.EvalSymlinks(dir); err == nil && resolved != dir {
		top.Paths = append(top.Paths, filepath.ToSlash(resolved))
	}
	return top
}

// OfSource returns the Top for a source that is read at path, and comes back at origin.
func OfSource(path, origin string) Top {
	top := OnDisk(path)
	top.Paths = append(top.Paths, filepath.ToSlash(origin))
	return top
}

// forList returns t for reading one list of patterns, most of which start with the same few names.
func (t Top) forList(fold bool) Top {
	has, known := t.Has, map[string]bool{}
	t.fold, t.Has = fold, func(name string) bool {
		if _, asked := known[name]; !asked {
			known[name] = has(name)
		}
		return known[name]
	}
	return t
}

// isItself reports whether a pattern is the top's own path.
func (t Top) isItself(text string) bool {
	inner, ok := t.relative(text)
	return ok && inner == "" && !t.Has(strings.Split(strings.Trim(text, "/"), "/")[0])
}

var (
	homePrefix  = regexp.MustCompile(`^(~|\$HOME|\$\{HOME\}|(?i:%USERPROFILE%))[/\\]`)
	drivePrefix = regexp.MustCompile(`^[A-Za-z]:[/\\]`)
)

// resolve respells a pattern that people wrote as a path. One that also makes sense in
// gitignore syntax, because its first element is in the top, keeps that meaning.
func (t Top) resolve(text string) string {
	if rest, negated := strings.CutPrefix(text, "!"); negated {
		return "!" + t.resolve(rest)
	}
	if strings.HasPrefix(text, "./") {
		for strings.HasPrefix(text, "./") {
			text = strings.TrimLeft(text[1:], "/")
		}
		return "/" + cmp.Or(text, "*")
	}
	first, _, _ := strings.Cut(strings.TrimPrefix(text, "/"), "/")
	if inner, ok := t.relative(text); ok && inner != "" && !strings.ContainsAny(first, "*?[") && !t.Has(first) {
		return "/" + inner
	}
	return text
}

// relative returns what follows the top in a pattern that starts with its absolute path.
func (t Top) relative(text string) (string, bool) {
	if !strings.ContainsAny(text, `/\`) {
		return "", false
	}
	if prefix := homePrefix.FindString(text); prefix != "" {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", false
		}
		text = strings.TrimSuffix(filepath.ToSlash(home), "/") + "/" + text[len(prefix):]
	}
	windows := drivePrefix.MatchString(text)
	if windows {
		text = strings.ReplaceAll(text, `\`, "/")
	}
	for _, top := range t.Paths {
		if windows || strings.HasPrefix(text, "/") && strings.HasPrefix(top, "/") {
			if inner, ok := cutTop(text, top, windows || t.fold); ok {
				return inner, true
			}
		}
	}
	return "", false
}

func cutTop(text, top string, fold bool) (string, bool) {
	if inner, ok := strings.CutPrefix(text, top+"/"); ok && !strings.Contains(top, "**") {
		return strings.TrimLeft(inner, "/"), true
	}
	for want := range strings.SplitSeq(strings.Trim(top, "/"), "/") {
		text = strings.TrimLeft(text, "/")
		element, rest, _ := strings.Cut(text, "/")
		if element == "**" || want == "" {
			return text, true
		}
		element, want = canonical(element, fold), canonical(want, fold)
		if g, _, err := parseGlob(element); element != want && (err != nil || !g.matches(want)) {
			return "", false
		}
		text = rest
	}
	return strings.TrimLeft(text, "/"), true
}

// SameName reports whether two names or paths differ at most in their Unicode form.
func SameName(a, b string) bool { return canonical(a, false) == canonical(b, false) }

// canonical is the same for the spellings of a name that people take for one: with accents
// composed or not, and if fold is set in any letter case.
func canonical(text string, fold bool) string {
	text = norm.NFC.String(text)
	if !fold {
		return text
	}
	if utf8.ValidString(text) {
		return strings.ToLower(text)
	}
	lower := []byte(text)
	for i, b := range lower {
		if 'A' <= b && b <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	return string(lower)
}

// regexpEnding is the end of a name as a regular expression, once its backslashes have become '/'.
var regexpEnding = regexp.MustCompile(`^(?:\.\*)?/?(\.\w+|~)\$$`)

// Literal returns the pattern in which the brackets of text stand for themselves, as they do in many names.
func Literal(text string) string { return strings.ReplaceAll(text, "[", `\[`) }

// maxAlternatives bounds what the braces of one pattern expand to.
const maxAlternatives = 16

// isPlainName reports whether text is a name, with stars or without, that has no second reading.
func isPlainName(text string) bool {
	return strings.Trim(text, ".") != "" && !strings.ContainsFunc(text, func(c rune) bool {
		return !unicode.IsLetter(c) && !unicode.IsDigit(c) && !strings.ContainsRune("*._-", c)
	})
}

// meant returns the patterns that a person who wrote text most likely had in mind.
func (t Top) meant(text string) (all []string) {
	if isPlainName(text) { // Long lists are mostly of these.
		return []string{text}
	}
	text = strings.Trim(text, " \t\u00a0")
	text, negated := strings.CutPrefix(strings.Trim(strings.TrimSuffix(text, ","), `"'“”‘’`), "!")
	text = strings.TrimSpace(strings.TrimPrefix(text, "- ")) // As rsync has it.
	if before, _, commented := strings.Cut(text, " #"); commented {
		text = strings.TrimSpace(before)
	}
	text = variable.ReplaceAllStringFunc(text, func(name string) string { return cmp.Or(environ.Get(strings.Trim(name, "${}%")), name) })
	text = strings.ReplaceAll(strings.ReplaceAll(text, `\ `, " "), `\`, "/")
	if strings.ContainsAny(text, ",;") && !strings.ContainsAny(text, "{}") {
		text = "{" + strings.ReplaceAll(text, ";", ",") + "}"
	}
	for _, one := range expandBraces(strings.TrimPrefix(text, "file://")) {
		if ending := regexpEnding.FindStringSubmatch(one); ending != nil {
			one = "*" + ending[1]
		}
		one = strings.ReplaceAll(one, "//", "/")
		if resolved := t.resolve(one); resolved != one && resolved == tidy(resolved) && !strings.Contains(one, "[") && !strings.HasPrefix(one, "./") {
			all = append(all, resolved) // It is a whole path in the top, so nothing is left to guess.
			continue
		}
		one = t.resolve(one)
		floating := anyPrefix.ReplaceAllString(one, "")
		if inner, ok := t.reached(one); ok {
			one = "/" + cmp.Or(inner, "*")
		} else if inner, ok := t.afterOwnName(floating); ok {
			all, one = append(all, one), "/"+inner
		} else if one = tidy(one); !strings.HasPrefix(one, "/") && strings.Contains(strings.TrimSuffix(one, "/"), "/") {
			all, one = append(all, one), "**/"+tidy(floating) // Other programs look for it at any depth.
		}
		if all = append(all, one); strings.Contains(one, "[") {
			all = append(all, Literal(one))
		}
	}
	for i := 0; negated && i < len(all); i++ {
		all[i] = "!" + all[i]
	}
	return all
}

var (
	variable      = regexp.MustCompile(`\$\w+|\$\{\w+\}|%\w+%`)
	anyPrefix     = regexp.MustCompile(`^(\*\*?/)+`)
	workingPrefix = regexp.MustCompile(`^(\$PWD|\$\{PWD\})/`)
)

// tidy takes out the elements . and .., and keeps a / at the end.
func tidy(text string) string {
	if text == "" {
		return ""
	}
	return strings.TrimSuffix(path.Clean(text), "/") + text[len(strings.TrimSuffix(text, "/")):]
}

// reached is relative for a path in any spelling: through a link, from the working directory, or in other letters.
func (t Top) reached(text string) (string, bool) {
	if home, err := os.UserHomeDir(); err == nil && homePrefix.MatchString(text) {
		text = filepath.ToSlash(home) + "/" + homePrefix.ReplaceAllString(text, "")
	} else if strings.HasPrefix(text, "../") || workingPrefix.MatchString(text) {
		if here, err := os.Getwd(); err == nil {
			text = filepath.ToSlash(here) + "/" + workingPrefix.ReplaceAllString(text, "")
		}
	}
	t.fold, text = true, tidy(text)
	if inner, ok := t.relative(text); ok || !path.IsAbs(text) {
		return inner, ok
	}
	for dir := path.Dir(strings.TrimSuffix(text, "/")); dir != path.Dir(dir); dir = path.Dir(dir) {
		if target, err := filepath.EvalSymlinks(dir); err == nil {
			return t.relative(filepath.ToSlash(target) + text[len(dir):])
		}
	}
	return "", false
}

// afterOwnName cuts off the last elements of the top's path, as stuff/secret starts with those of ~/stuff.
func (t Top) afterOwnName(text string) (string, bool) {
	text = strings.TrimPrefix(text, "/")
	for _, top := range t.Paths {
		for top = strings.Trim(top, "/"); top != ""; _, top, _ = strings.Cut(top, "/") {
			if inner, ok := strings.CutPrefix(text, top+"/"); ok && inner != "" {
				return inner, true
			}
		}
	}
	return "", false
}

var innerBraces = regexp.MustCompile(`\{([^{}]*,[^{}]*)\}`)

func expandBraces(text string) []string {
	all := []string{text}
	for i := 0; i < len(all) && len(all) < maxAlternatives; {
		at := innerBraces.FindStringSubmatchIndex(all[i])
		if at == nil {
			i++
			continue
		}
		var choices []string
		for _, choice := range strings.SplitN(all[i][at[2]:at[3]], ",", maxAlternatives) {
			choices = append(choices, all[i][:at[0]]+strings.TrimSpace(choice)+all[i][at[1]:])
		}
		all = slices.Replace(all, i, i+1, choices...)
	}
	return all
}
