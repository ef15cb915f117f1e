package pattern

import "slices"

// Verdict says whether a path is taken, or which kind of rule leaves it out.
type Verdict uint8

// The verdicts.
const (
	Taken       Verdict = iota
	Excluded            // by an exclude pattern of the Filter
	Ignored             // by a directory's own rules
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
	patterns patterns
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

// With adds the lines of an ignore file that lies in dir, the scope's own directory.
// As in git, a malformed line matches nothing.
func (s Scope) With(dir string, lines []string) Scope {
	s.local = &localRules{outer: s.local}
	if dir != "" {
		s.local.prefix = len(dir) + 1
	}
	for _, line := range lines {
		if p, err := parsePattern(line); err == nil {
			s.local.patterns = append(s.local.patterns, p)
		}
	}
	return s
}

// Judge decides about path, a child of the scope's directory, and returns the scope inside it.
func (s Scope) Judge(path string, dir bool) (Scope, Verdict) {
	excluded, decided := s.filter.exclude.decide(path, dir)
	if excluded {
		return s, Excluded
	}
	for rules := s.local; rules != nil && !decided; rules = rules.outer {
		if excluded, decided = rules.patterns.decide(path[rules.prefix:], dir); excluded {
			return s, Ignored
		}
	}
	if included, matched := s.filter.include.decide(path, dir); matched {
		s.included = included
	}
	leads := func(p pattern) bool { return !p.negated && p.reachesBelow(path) }
	if s.included || dir && slices.ContainsFunc(s.filter.include, leads) {
		return s, Taken
	}
	return s, NotIncluded
}
