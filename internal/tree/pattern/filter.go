// Package pattern decides which paths a backup or a restore takes, by rules in gitignore
// syntax. Patterns and paths are raw bytes, and paths are relative to the folder.
package pattern

import (
	"fmt"
	"slices"

	"github.com/quire-backup/quire/internal/base/hint"
)

// Filter holds the rules given for one job. A nil Filter takes everything.
// It is safe for concurrent use.
type Filter struct {
	exclude, include patterns
}

// New compiles the rules. Each string is one pattern as it stands: comments and trailing
// spaces belong to files, and Lines removes them. A malformed pattern is an error.
func New(exclude, include []string) (*Filter, error) {
	var f Filter
	var err error
	// A script's unset variable is harmless as an exclude. As an include it would select nothing.
	exclude = slices.DeleteFunc(slices.Clone(exclude), func(text string) bool { return text == "" })
	if f.exclude, err = parseAll("exclude", exclude); err != nil {
		return nil, err
	}
	if f.include, err = parseAll("include", include); err != nil {
		return nil, err
	}
	if len(f.include) > 0 && !slices.ContainsFunc(f.include, func(p pattern) bool { return !p.negated }) {
		return nil, hint.With(fmt.Errorf("the include pattern %q would select nothing", include[0]),
			"to take everything but that, give it as an exclude pattern, without the !")
	}
	return &f, nil
}

func parseAll(role string, texts []string) (patterns, error) {
	list := make(patterns, len(texts))
	for i, text := range texts {
		var err error
		if list[i], err = parsePattern(text); err != nil {
			return nil, hint.With(fmt.Errorf("bad %s pattern %q: %w", role, text, err),
				`patterns are in gitignore syntax: separate names with /, and put \ before a literal [, *, ? or \`)
		}
	}
	return list, nil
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
