// Package pattern decides which paths a backup or a restore takes, by rules in gitignore
// syntax. Paths are raw bytes, relative to the folder. pattern.go, glob.go and index.go do the matching,
// spelling.go reads patterns as people write them, and doubt.go and futile.go warn of those that miss.
package pattern

import (
	"fmt"
	"slices"

	"github.com/quire-backup/quire/internal/base/hint"
)

// Filter holds the rules given for one job. A nil Filter takes everything.
// It is safe for concurrent use.
type Filter struct {
	exclude, include           rules
	excludeIndex, includeIndex *index
	fold                       bool
	audit                      *audit
}

// Rules are the patterns given for one job. Each string is one pattern as it stands: comments
// and trailing spaces belong to files, and Lines removes them.
type Rules struct {
	Exclude, Include []string
	IgnoreCase       bool
	Top              Top
	// Where, if set, says where a pattern was written.
	Where func(pattern string) string
}

// Equal reports whether two sets of rules choose the same paths.
func (r Rules) Equal(o Rules) bool {
	return slices.Equal(r.Exclude, o.Exclude) && slices.Equal(r.Include, o.Include) && r.IgnoreCase == o.IgnoreCase && slices.Equal(r.Top.Paths, o.Top.Paths)
}

// New compiles patterns that are relative to no particular directory.
func New(exclude, include []string) (*Filter, error) {
	return Rules{Exclude: exclude, Include: include}.Compile()
}

// Check says what is wrong with an exclude pattern.
func Check(text string) error {
	if _, err := parsePattern(Top{}.resolve(text)); err != nil && text != "" {
		return malformed("exclude", text, err)
	}
	return nil
}

func malformed(role, text string, err error) error {
	return hint.With(fmt.Errorf("bad %s pattern %q: %w", role, text, err),
		`patterns are in gitignore syntax: separate names with /, and put \ before a literal [, *, ? or \`)
}

// Compile returns the filter. A malformed pattern is an error.
func (r Rules) Compile() (f *Filter, err error) {
	r.Top = r.Top.forList(r.IgnoreCase)
	f = &Filter{fold: r.IgnoreCase, audit: &audit{where: r.Where}}
	// A script's unset variable is harmless as an exclude. As an include it would select nothing.
	if f.exclude, err = r.parseAll("exclude", slices.DeleteFunc(slices.Clone(r.Exclude), func(text string) bool { return text == "" })); err != nil {
		return nil, err
	}
	if f.include, err = r.parseAll("include", r.Include); err != nil {
		return nil, err
	}
	if len(f.include) > 0 && !slices.ContainsFunc(f.include, func(r rule) bool { return !r.pattern.negated }) {
		return nil, hint.With(fmt.Errorf("the include pattern %q would select nothing", r.Include[0]),
			"to take everything but that, give it as an exclude pattern, without the !")
	}
	f.excludeIndex, f.includeIndex = newIndex(f.exclude), newIndex(f.include)
	return f, nil
}

func (r Rules) parseAll(role string, texts []string) (rules, error) {
	list := make(rules, len(texts))
	for i, typed := range texts {
		text := r.Top.resolve(typed)
		if role == "include" && r.Top.isItself(text) {
			text = "/*"
		}
		var err error
		if list[i], err = parseRule(text, r.IgnoreCase); err != nil {
			return nil, malformed(role, typed, err)
		}
		if i < maxDoubted || len(texts)-i <= lastDoubted {
			list[i].doubt = newDoubt(list[i], typed, "", r.Top)
		}
	}
	return list, nil
}

// Resolved returns the patterns in plain gitignore syntax.
func (f *Filter) Resolved() (exclude, include []string) {
	for _, r := range f.exclude {
		exclude = append(exclude, r.text)
	}
	for _, r := range f.include {
		include = append(include, r.text)
	}
	return exclude, include
}

// Excludes reports whether path is left out, and with it everything below it. A directory
// that no include matches is not excluded as long as one could match below it.
func (f *Filter) Excludes(path string, dir bool) bool {
	_, verdict := f.judge(path, dir)
	return verdict != Taken
}

// Selects reports whether path is wanted for its own sake, and not merely as a
// directory that may lead to something included.
func (f *Filter) Selects(path string, dir bool) bool {
	scope, verdict := f.judge(path, dir)
	return verdict == Taken && scope.included
}

// judge takes the steps that a walk would take to path.
func (f *Filter) judge(path string, dir bool) (Scope, Verdict) {
	scope, verdict := f.Root(), Taken
	if path == "" || len(scope.filter.exclude)+len(scope.filter.include) == 0 {
		return scope, verdict
	}
	for i := range len(path) {
		if path[i] == '/' {
			if scope, verdict = scope.Judge(path[:i], true); verdict != Taken {
				return scope, verdict
			}
		}
	}
	return scope.Judge(path, dir)
}
