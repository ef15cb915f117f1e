package pattern

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/quire-backup/quire/internal/base/hint"
)

// doubt follows a rule through a walk, to learn whether only its spelling keeps it from matching.
type doubt struct {
	// typed is the pattern as it was written, and where is its file and line, or "".
	typed, where string
	// readings are what it may have meant: those in its own letter case first.
	readings rules
	matched  atomic.Bool
	// hits has, for each reading, a path whose fate that would have changed. The audit guards it.
	hits map[int]string
	// blocker is the first excluded directory that kept it from matching. The audit guards it too.
	blocker *blocker
}

// maxDoubted bounds the rules of one list that are followed. No person has typed a longer one.
const maxDoubted = 4096

// lastDoubted is how many at the end of a job's list are followed too. Typed patterns come after those from files.
const lastDoubted = 64

func newDoubt(r rule, typed, where string, top Top) *doubt {
	d := &doubt{typed: typed, where: where}
	meant := top.meant(typed)
	for _, fold := range slices.Compact([]bool{r.fold, true}) {
		for _, text := range meant {
			if text == r.text && fold == r.fold {
				continue
			}
			if reading, err := parseRule(text, fold); err == nil {
				d.readings = append(d.readings, reading)
			}
		}
	}
	return d
}

// audit gathers the doubts that a walk has found reason for.
type audit struct {
	mu     sync.Mutex
	doubts []*doubt
	where  func(pattern string) string
	// walked names the tree once all of it has been seen.
	walked string
}

// observe shows a list of rules a path. If the rules without '!' could have changed its fate,
// positive is set, and otherwise those with it could.
func (a *audit) observe(list rules, x *index, s *subject, positive, leading bool) {
	if leading { // The index knows nothing of what lies below a path.
		list, x = list[:min(len(list), maxDoubted)], nil
	}
	for _, i := range x.candidates(make([]int, 0, fewRules), list, s) {
		r, d := &list[i], list[i].doubt
		if d == nil || d.matched.Load() {
			continue
		}
		if r.matches(s) {
			d.matched.Store(true)
			continue
		}
		for n := range d.readings {
			reading := &d.readings[n]
			if reading.pattern.negated != positive && (reading.matches(s) || leading && reading.pattern.anchored && reading.reachesBelow(s)) {
				a.note(d, n, s.path)
				break
			}
		}
	}
}

func (a *audit) note(d *doubt, reading int, path string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if d.hits == nil {
		if d.hits = map[int]string{}; d.blocker == nil {
			a.doubts = append(a.doubts, d)
		}
	}
	d.hits[reading] = cmp.Or(d.hits[reading], path)
}

// Doubts returns a warning for each pattern that has matched nothing although its obvious reading
// would have, that an excluded directory kept from matching, or that is an include and has matched
// nothing. It is for the end of a walk.
func (f *Filter) Doubts() (warnings []error) {
	if f == nil {
		return nil
	}
	f.audit.mu.Lock()
	defer f.audit.mu.Unlock()
	said := map[[2]string]bool{} // Two walks read each file of rules twice.
	for _, d := range f.audit.doubts {
		said[[2]string{d.where, d.typed}] = said[[2]string{d.where, d.typed}] || d.matched.Load() && (d.blocker == nil || !d.blocker.all)
	}
	for _, d := range f.audit.doubts {
		if key := [2]string{d.where, d.typed}; !said[key] {
			if d.where == "" && f.audit.where != nil {
				d.where = f.audit.where(d.typed)
			}
			said[key], warnings = true, append(warnings, d.warning(f.fold))
		}
	}
	return append(warnings, f.unmatched()...)
}

func (d *doubt) place() string {
	if d.where == "" {
		return ""
	}
	return d.where + ": "
}

func (d *doubt) warning(ignoresCase bool) error {
	if d.blocker != nil {
		return d.blockedWarning()
	}
	var texts []string
	order, otherCase := slices.Sorted(maps.Keys(d.hits)), false
	for _, n := range order {
		reading := d.readings[n]
		if reading.fold && !ignoresCase {
			otherCase, reading.text = true, inCaseOf(reading.text, d.hits[n])
		}
		if !slices.Contains(texts, reading.text) {
			texts = append(texts, reading.text)
		}
	}
	advice := "write " + texts[0]
	if len(texts) > 1 {
		advice = "write one pattern for each: " + strings.Join(texts, "  ")
	}
	if otherCase {
		advice += ", or add --ignore-case: letter case counts"
	}
	return hint.With(fmt.Errorf("%sthe pattern `%s` matched nothing, and seems to mean %s", d.place(), d.typed, d.hits[order[0]]), "%s", advice)
}

var literalRun = regexp.MustCompile(`[^*?\[\]/!\\]+`)

// inCaseOf gives the literal parts of a pattern the letter case that they have in path.
func inCaseOf(text, path string) string {
	return literalRun.ReplaceAllStringFunc(text, func(run string) string {
		for i := len(path) - len(run); i >= 0; i-- {
			if strings.EqualFold(path[i:i+len(run)], run) {
				return path[i : i+len(run)]
			}
		}
		return run
	})
}
