package human

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
)

// Span is a length of time in the calendar's units.
type Span struct {
	years, months, days int
	clock               time.Duration
}

const (
	day = 24 * time.Hour
	// longest keeps every span within a time.Duration.
	longest = 250 * 366 * day
)

var (
	spanShape = regexp.MustCompile(`^(?:\d+ ?[a-z]+,? ?)+$`)
	spanPart  = regexp.MustCompile(`(\d+) ?([a-z]+)`)
)

// ParseSpan reads lengths such as 3d, 2 weeks and 1y6mo.
func ParseSpan(text string) (Span, error) {
	span, ok, err := parseSpan(tidy(text))
	if !ok {
		return Span{}, hint.With(fmt.Errorf("%q is not a length of time", text), "write it as 90min, 12h, 30d, 2w, 6mo or 1y")
	}
	return span, err
}

// Before is the moment that lies s before t. A month before 31 March is the end of February.
func (s Span) Before(t time.Time) time.Time {
	moved := t.AddDate(-s.years, -s.months, 0)
	if moved.Day() != t.Day() {
		moved = moved.AddDate(0, 0, -moved.Day())
	}
	return moved.AddDate(0, 0, -s.days).Add(-s.clock)
}

// Duration counts months and years at their longest, so that a keep rule errs towards keeping.
func (s Span) Duration() time.Duration {
	return time.Duration(s.years*366+s.months*31+s.days)*day + s.clock
}

// UnmarshalText is ParseSpan.
func (s *Span) UnmarshalText(text []byte) (err error) {
	*s, err = ParseSpan(string(text))
	return err
}

func parseSpan(text string) (total Span, ok bool, err error) {
	if !spanShape.MatchString(text) {
		return Span{}, false, nil
	}
	parts := spanPart.FindAllStringSubmatch(text, -1)
	for i, part := range parts {
		name := part[2]
		if name == "m" {
			if name = meaningOfM(parts[:i], parts[i+1:]); name == "" {
				return Span{}, true, hint.With(fmt.Errorf("%q could be minutes or months", part[0]), "write %[1]smin or %[1]smo", part[1])
			}
		}
		one, known := unit(name)
		n, err := strconv.Atoi(part[1])
		switch {
		case !known:
			return Span{}, false, nil
		case err != nil || time.Duration(n) > (longest-total.Duration())/one.Duration():
			return Span{}, true, fmt.Errorf("%q is longer than 250 years", text)
		}
		total = Span{total.years + n*one.years, total.months + n*one.months, total.days + n*one.days, total.clock + time.Duration(n)*one.clock}
	}
	return total, true, nil
}

// meaningOfM settles a bare m by its neighbours, as in 1h30m and 1y6m. Alone, it is minutes
// to some backup tools and months to others.
func meaningOfM(before, after [][]string) string {
	var previous, next string
	if len(before) > 0 {
		previous = before[len(before)-1][2][:1]
	}
	if len(after) > 0 {
		next = after[0][2][:1]
	}
	switch {
	case previous == "h", previous == "d", next == "s":
		return "min"
	case previous == "y", next == "w", next == "d", next == "h":
		return "mo"
	}
	return ""
}

func unit(name string) (Span, bool) {
	if len(name) > 2 {
		name = strings.TrimSuffix(name, "s")
	}
	switch name {
	case "s", "sec", "second":
		return Span{clock: time.Second}, true
	case "min", "minute":
		return Span{clock: time.Minute}, true
	case "h", "hr", "hour":
		return Span{clock: time.Hour}, true
	case "d", "day":
		return Span{days: 1}, true
	case "w", "wk", "week":
		return Span{days: 7}, true
	case "mo", "month":
		return Span{months: 1}, true
	case "y", "yr", "year":
		return Span{years: 1}, true
	}
	return Span{}, false
}
