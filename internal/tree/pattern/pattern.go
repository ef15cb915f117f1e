package pattern

import (
	"errors"
	"slices"
	"strings"
)

// segment is what stands between two separators of a pattern.
type segment struct {
	glob glob
	// deep marks "**": any number of elements, none included.
	deep bool
}

// pattern is one line of gitignore syntax.
type pattern struct {
	segments []segment
	negated  bool
	dirOnly  bool
	// anchored patterns match a whole path, the others only its last element.
	anchored bool
}

func parsePattern(text string) (p pattern, err error) {
	text, p.negated = strings.CutPrefix(text, "!")
	text, p.dirOnly = strings.CutSuffix(text, "/")
	p.anchored = strings.Contains(text, "/")
	if text = strings.TrimPrefix(text, "/"); text == "" {
		return p, errors.New("it names nothing")
	}
	for {
		var g glob
		if g, text, err = parseGlob(text); err != nil {
			return p, err
		}
		deep := p.anchored && len(g) > 1 && !slices.ContainsFunc(g, func(t token) bool { return t.kind != star })
		if !deep || !strings.HasPrefix(text, "/") {
			// Only "**/" can stand for nothing: "a/**" does not match a itself.
			p.segments = append(p.segments, segment{glob: g})
		}
		if deep {
			p.segments = append(p.segments, segment{deep: true})
		}
		if text == "" {
			return p, nil
		}
		_, text, _ = strings.Cut(text, "/")
	}
}

func (p *pattern) matches(path string, dir bool) bool {
	if p.dirOnly && !dir {
		return false
	}
	if !p.anchored {
		return p.segments[0].glob.matches(path[strings.LastIndexByte(path, '/')+1:])
	}
	at, afterDeep, retry := 0, -1, ""
	for path != "" {
		element, rest, _ := strings.Cut(path, "/")
		switch {
		case at < len(p.segments) && p.segments[at].deep:
			at++
			afterDeep, retry = at, path
		case at < len(p.segments) && p.segments[at].glob.matches(element):
			at++
			path = rest
		case afterDeep >= 0:
			_, retry, _ = strings.Cut(retry, "/")
			at, path = afterDeep, retry
		default:
			return false
		}
	}
	return !slices.ContainsFunc(p.segments[at:], func(s segment) bool { return !s.deep })
}

// reachesBelow reports whether p could match something below dir.
func (p *pattern) reachesBelow(dir string) bool {
	if !p.anchored {
		return true
	}
	for _, s := range p.segments {
		if s.deep || dir == "" {
			return true
		}
		var element string
		if element, dir, _ = strings.Cut(dir, "/"); !s.glob.matches(element) {
			return false
		}
	}
	return false
}
