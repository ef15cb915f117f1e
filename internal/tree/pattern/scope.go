package pattern

import (
	"fmt"
	"slices"

	"github.com/quire-backup/quire/internal/base/textfile"
)

// Verdict says whether a path is taken, or which kind of rule leaves it out.
type Verdict uint8

// The verdicts.
const (
	Taken       Verdict = iota
	Excluded            // by an exclude pattern of the Filter
	Ignored             // by a directory's own rules
	GitIgnored          // by a directory's .gitignore
	NotIncluded         // there are include patterns, and none matches or leads through it
)

// Scope is the rules in force in one directory of a walk.
type Scope struct {
	filter Filter
	local  *localRules
	// included is whether the includes select the directory itself.
	included bool
}

// localRules are the rules of one directory, chained to those of its ancestors.
type localRules struct {
	rules rules
	index *index
	// verdict is what they say of a path that they leave out.
	verdict Verdict
	// prefix is the length of the directory's path with its separator.
	prefix int
	outer  *localRules
}

// Root returns the scope of the folder itself.
func (f *Filter) Root() Scope {
	if f == nil {
		return Scope{included: true}
	}
	return Scope{filter: *f, included: len(f.include) == 0}
}

// WithFile adds the rules of a file, called name, that lies in dir, the scope's own directory.
// As in git, a malformed line matches nothing.
func (s Scope) WithFile(dir, name string, data []byte, top Top) (Scope, error) {
	lines, err := Numbered(data)
	s, top = s.with(dir, Ignored), top.forList(s.filter.fold)
	for _, line := range lines {
		if r, err := parseRule(top.resolve(line.Text), s.filter.fold); err == nil {
			if len(s.local.rules) < maxDoubted {
				r.doubt = newDoubt(r, line.Text, fmt.Sprintf("%s:%d", name, line.Number), top)
			}
			s.local.rules = append(s.local.rules, r)
		}
	}
	s.local.index = newIndex(s.local.rules)
	return s, err
}

// WithGit is WithFile for a .gitignore, which means what it does to git.
func (s Scope) WithGit(dir string, data []byte) (Scope, error) {
	lines, err := numbered(data, textfile.DecodeRaw)
	s = s.with(dir, GitIgnored)
	for _, line := range lines {
		if r, err := parseRule(line.Text, s.filter.fold); err == nil {
			s.local.rules = append(s.local.rules, r)
		}
	}
	s.local.index = newIndex(s.local.rules)
	return s, err
}

func (s Scope) with(dir string, verdict Verdict) Scope {
	s.local = &localRules{outer: s.local, verdict: verdict}
	if dir != "" {
		s.local.prefix = len(dir) + 1
	}
	return s
}

// Judge decides about path, a child of the scope's directory, and returns the scope inside it.
func (s Scope) Judge(path string, dir bool) (Scope, Verdict) {
	whole, verdict := subject{path: path, dir: dir}, Taken
	excluded, decided := s.filter.exclude.decide(s.filter.excludeIndex, &whole)
	if excluded {
		verdict = Excluded
	}
	for local := s.local; local != nil && !decided; local = local.outer {
		if excluded, decided = local.rules.decide(local.index, &subject{path: path[local.prefix:], dir: dir}); excluded {
			verdict = local.verdict
		}
	}
	if !excluded {
		if included, matched := s.filter.include.decide(s.filter.includeIndex, &whole); matched {
			s.included = included
		}
		leads := func(r rule) bool { return !r.pattern.negated && r.reachesBelow(&whole) }
		if !s.included && (!dir || !slices.ContainsFunc(s.filter.include, leads)) {
			verdict = NotIncluded
		}
	}
	if a := s.filter.audit; a != nil {
		a.observe(s.filter.exclude, s.filter.excludeIndex, &whole, !excluded, false)
		a.observe(s.filter.include, s.filter.includeIndex, &whole, !s.included, dir && verdict == NotIncluded)
		for local := s.local; local != nil; local = local.outer {
			inner := subject{path: path[local.prefix:], dir: dir}
			if a.observe(local.rules, local.index, &inner, !excluded, false); excluded && dir {
				a.observeExcluded(local.rules, &inner, path)
			}
		}
		if excluded && dir {
			a.observeExcluded(s.filter.exclude, &whole, path)
		}
	}
	return s, verdict
}
