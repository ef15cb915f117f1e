package forget

import (
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/ledger"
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
		{name: "daily", left: r.Daily, period: func(t time.Time) [3]int { return [3]int{t.Year(), t.YearDay()} }},
		{name: "weekly", left: r.Weekly, period: func(t time.Time) [3]int { year, week := t.ISOWeek(); return [3]int{year, week} }},
		{name: "monthly", left: r.Monthly, period: func(t time.Time) [3]int { return [3]int{t.Year(), int(t.Month())} }},
		{name: "yearly", left: r.Yearly, period: func(t time.Time) [3]int { return [3]int{t.Year()} }},
	}
}

func (p *periodRule) keeps(t time.Time) bool {
	period := p.period(t)
	if p.left == 0 || p.seen[period] {
		return false
	}
	if p.seen == nil {
		p.seen = map[[3]int]bool{}
	}
	p.seen[period] = true
	p.left--
	return true
}

// apply returns the rules that keep each of a folder's revisions, which come newest first.
// A revision that is damaged, unconfirmed or dated in the future takes no rule's place.
func (r Retention) apply(revs []ledger.Loaded, now time.Time) [][]string {
	keptBy, rules := make([][]string, len(revs)), r.periodRules()
	var newest time.Time
	counted := 0
	for i, l := range revs {
		keep := func(rule string, keeps bool) {
			if keeps {
				keptBy[i] = append(keptBy[i], rule)
			}
		}
		switch {
		case l.Damage != nil:
			keep("damaged", true)
			continue
		case l.Revision.Time.After(now.Add(clockSlack)):
			keep("future date", true)
			continue
		case !l.Confirmed && counted == 0:
			keep("newest", true)
			continue
		}
		t := l.Revision.Time.In(now.Location())
		if counted == 0 {
			newest = t
		}
		keep("within", r.Within > 0 && newest.Sub(t) <= r.Within)
		if !l.Confirmed {
			continue
		}
		keep("last", counted < r.Last)
		for _, rule := range rules {
			keep(rule.name, rule.keeps(t))
		}
		keep("newest", counted == 0 && len(keptBy[i]) == 0)
		counted++
	}
	return keptBy
}
