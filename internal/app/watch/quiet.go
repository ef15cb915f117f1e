package watch

import (
	"path"
	"strings"
)

// quiet has files that a pattern leaves out whatever is written to them.
type quiet map[string]bool

// isRules is true of the files that have ignore rules, and errs on that side.
func isRules(name string) bool { return strings.HasSuffix(name, "ignore") }

func (q quiet) add(name string) {
	if len(q) < mostPaths && !isRules(name) {
		q[name] = true
	}
}

// inherit adds what of earlier still holds after a backup that looked only at seen.
func (q quiet) inherit(earlier quiet, seen map[string]bool) {
	for name := range seen {
		if isRules(name) {
			return
		}
	}
	for name := range earlier {
		above := name
		for above != "." && !seen[above] {
			above = path.Dir(above)
		}
		if above == "." {
			q.add(name)
		}
	}
}
