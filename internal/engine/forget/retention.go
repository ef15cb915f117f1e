package forget

import (
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/proof"
)

// Retention is explained by sync.Retention.
type Retention struct {
	Last                                   int
	Hourly, Daily, Weekly, Monthly, Yearly int
	Within                                 time.Duration
}

// clockSlack is how far ahead of this machine's clock a revision may be and still count.
const clockSlack = 5 * time.Minute

func (r Retention) check() error {
	if min(r.Last, r.Hourly, r.Daily, r.Weekly, r.Monthly, r.Yearly) < 0 || r.Within < 0 {
		return hint.Errorf(session.ErrInvalid, "a keep rule cannot be negative")
	}
	return nil
}

// periodRule keeps the newest revision of each of some periods.
type periodRule struct {
	name   string
	left   int
	period func(time.Time) [3]int
	seen   map[[3]int]bool
}

func (r Retention) periodRules() []*periodRule {
	return []*periodRule{
		{name: "hourly", left: r.Hourly, period: func(t time.Time) [3]int { return [3]int{t.Year(), t.YearDay(), t.Hour()} }},
		{name: "daily", left: r.Daily, period: dayOf},
		{name: "weekly", left: r.Weekly, period: func(t time.Time) [3]int { year, week := t.ISOWeek(); return [3]int{year, week} }},
		{name: "monthly", left: r.Monthly, period: func(t time.Time) [3]int { return [3]int{t.Year(), int(t.Month())} }},
		{name: "yearly", left: r.Yearly, period: func(t time.Time) [3]int { return [3]int{t.Year()} }},
	}
}

// hasRoom reports whether the rule would keep a revision of that time.
func (p *periodRule) hasRoom(t time.Time) bool { return p.left > 0 && !p.seen[p.period(t)] }

func (p *periodRule) take(t time.Time) {
	if p.seen == nil {
		p.seen = map[[3]int]bool{}
	}
	p.seen[p.period(t)] = true
	p.left--
}

func dayOf(t time.Time) [3]int { return [3]int{t.Year(), t.YearDay()} }

// A write-only key may be in an intruder's hands, so its revisions are judged by when the store received them too.
const (
	// probation is how long after its arrival such a revision is kept, and takes no other's place.
	probation = 30 * 24 * time.Hour
	// dateSlack is how far from its arrival its date may be.
	dateSlack = 24 * time.Hour
)

// byAuthor splits a folder's revisions into those that compete with each other, and gives their positions.
func byAuthor(revs []ledger.Loaded) map[uint32][]int {
	series := map[uint32][]int{}
	for i, l := range revs {
		author := uint32(proof.Full)
		if l.Revision != nil {
			author = l.Revision.Author
		}
		series[author] = append(series[author], i)
	}
	return series
}

// apply returns the rules that keep each of one author's revisions of a folder, which come newest first.
// A revision that is damaged, unproven, unconfirmed or falsely dated takes no rule's place.
func (r Retention) apply(revs []ledger.Loaded, now time.Time, signed bool) [][]string {
	keptBy, rules := make([][]string, len(revs)), r.periodRules()
	// However many revisions a write-only key makes in a day, they push out only one day's.
	lastDays := &periodRule{left: r.Last, period: dayOf}
	var newest time.Time
	counted := 0
	for i, l := range revs {
		keep := func(rule string, keeps bool) {
			if keeps {
				keptBy[i] = append(keptBy[i], rule)
			}
		}
		if why := setApart(l, now, counted == 0); why != "" {
			keep(why, true)
			continue
		}
		t, writeOnly := l.Revision.Time.In(now.Location()), l.Revision.Author != proof.Full
		counts := l.Confirmed && (!writeOnly || l.Arrived.Sub(t).Abs() <= dateSlack)
		if counted == 0 {
			newest = t
		}
		keep("within", r.Within > 0 && newest.Sub(t) <= r.Within)
		// In a signed vault, the marker that confirmed it may have been hidden.
		if !l.Confirmed && !signed {
			continue
		}
		fits := func(rule *periodRule) bool {
			room := rule.hasRoom(t)
			if room && counts {
				rule.take(t)
			}
			return room
		}
		keep("last", writeOnly && fits(lastDays) || counted < r.Last)
		for _, rule := range rules {
			keep(rule.name, fits(rule))
		}
		if keep("newest", counted == 0 && len(keptBy[i]) == 0); counts {
			counted++
		}
	}
	return keptBy
}

// setApart says why a revision is kept without a look at the rules, or returns "".
func setApart(l ledger.Loaded, now time.Time, first bool) string {
	switch {
	case l.Damage != nil:
		return "damaged"
	case l.Revision.Unproven:
		return "unproven"
	case l.Revision.Time.After(now.Add(clockSlack)):
		return "future date"
	case l.Revision.Author != proof.Full && now.Sub(l.Arrived) < probation:
		return "write-only, under 30 days"
	case !l.Confirmed && first:
		return "newest"
	}
	return ""
}
