package forget

import (
	"slices"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/trust"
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
		return hint.Errorf(report.ErrInvalid, "a keep rule cannot be negative")
	}
	return nil
}

// candidate is a revision as keep rules see it.
type candidate struct {
	ledger.Loaded
	// placeless is set if it is proven, and still may not push another out: it was forgotten before, was set aside, is not whole, is a repeat, or was made from labels.
	// A rewrite is placeless if its original was, or if another rewrite of that has the place.
	placeless bool
	// duplicate is set for a rewrite whose original has not been forgotten yet. The two must not take two places.
	duplicate bool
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

// judge returns what keeps each of a folder's revisions, which come newest first.
func judge(revs []candidate, opt Options, pins *ledger.State, now time.Time) [][]string {
	keptBy, arrivals := make([][]string, len(revs)), new(trust.Arrivals)
	for _, l := range slices.Backward(revs) {
		if l.Revision != nil {
			arrivals.Add(l.Revision.Time, l.FirstArrived())
		}
	}
	for _, positions := range byAuthor(revs) {
		series := make([]candidate, len(positions))
		for i, at := range positions {
			series[i] = revs[at]
		}
		kept := opt.Keep.apply(series, arrivals, now)
		opt.Keep.applyByDate(series, kept, arrivals, now)
		keepRegardless(series, kept, pins, now, opt.keepsEarlyChange())
		for i, at := range positions {
			keptBy[at] = kept[i]
		}
	}
	keepLines(revs, keptBy)
	return keptBy
}

// keepLines keeps every revision of a line if one is kept. Only a rewrite removes one in favour
// of another, since anyone can bring a rewrite and its original's forget marker from a copy.
func keepLines(revs []candidate, keptBy [][]string) {
	kept := map[string]bool{}
	for i, l := range revs {
		if l.Revision != nil && len(keptBy[i]) > 0 && !l.duplicate {
			kept[l.Revision.Line()] = true
		}
	}
	for i, l := range revs {
		if l.Revision != nil && len(keptBy[i]) == 0 && kept[l.Revision.Line()] {
			keptBy[i] = []string{unfinishedRewrite}
		}
	}
}

const unfinishedRewrite = "unfinished rewrite"

// applyByDate adds to keptBy what the rules keep if revs are taken in the order of their dates. Their numbers can disagree
// with that after a rollback, in a copy after a recovery, or where backups have overlapped. So can a clock, so neither order is trusted alone.
func (r Retention) applyByDate(revs []candidate, keptBy [][]string, arrivals *trust.Arrivals, now time.Time) {
	var order []int
	for i, l := range revs {
		if l.Revision != nil {
			order = append(order, i)
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return revs[b].Revision.Time.Compare(revs[a].Revision.Time) })
	byDate := make([]candidate, len(order))
	for i, at := range order {
		byDate[i] = revs[at]
	}
	for i, rules := range r.apply(byDate, arrivals, now) {
		if len(keptBy[order[i]]) == 0 {
			keptBy[order[i]] = rules
		}
	}
}

// keepRegardless adds to keptBy what keeps one author's revisions of a folder, which come newest first, whatever the rules say.
func keepRegardless(revs []candidate, keptBy [][]string, pins *ledger.State, now time.Time, earlyChange bool) {
	for i, l := range revs {
		if pins.PinOf(l.ID, now) != nil {
			keptBy[i] = append(keptBy[i], "pinned")
		}
	}
	// A slow attack trips the alarm only when rules would long have taken the revision to pin.
	// Anyone who can write can add a revision, so none that is set apart has the last word on what is under way.
	var suspect, early []uint64
	for _, l := range revs {
		if l.Revision != nil {
			large, small := l.Revision.ChangesUnderWay(now)
			suspect, early = append(suspect, large...), append(early, small...)
		}
		if settled(l, now) {
			break
		}
	}
	const underWay = "change under way"
	for _, since := range suspect {
		for _, i := range oldestSince(revs, since, now) {
			if !slices.Contains(keptBy[i], underWay) {
				keptBy[i] = append(keptBy[i], underWay)
			}
		}
	}
	for _, since := range early {
		for _, i := range oldestSince(revs, since, now) {
			if earlyChange && len(keptBy[i]) == 0 {
				keptBy[i] = []string{underWay}
			}
		}
	}
}

// settled is false of a revision that an intruder can have added or put back.
func settled(l candidate, now time.Time) bool {
	return setApart(l, now, false) == "" && !l.placeless
}

// oldestSince finds, among revs that come newest first, the readable one with that sequence number or the next after it.
// If that is not settled, it gives the oldest that is too.
func oldestSince(revs []candidate, sequence uint64, now time.Time) (found []int) {
	for i, l := range slices.Backward(revs) {
		switch {
		case l.Sequence < sequence, l.Revision == nil:
		case settled(l, now):
			return append(found, i)
		case found == nil:
			found = []int{i}
		}
	}
	return found
}

// keepsEarlyChange is false only for a person who asks for an exact number of revisions.
func (opt Options) keepsEarlyChange() bool {
	return opt.Unattended || opt.Keep != Retention{Last: opt.Keep.Last}
}

// byAuthor splits a folder's revisions into those that compete with each other, and gives their positions.
func byAuthor(revs []candidate) map[uint32][]int {
	series := map[uint32][]int{}
	for i, l := range revs {
		author := uint32(trust.Full)
		if l.Revision != nil {
			author = l.Revision.Author
		}
		series[author] = append(series[author], i)
	}
	return series
}

// apply returns the rules that keep each of one author's revisions of a folder, which come newest first.
// A revision that is damaged, unproven, unconfirmed, placeless or falsely dated takes no rule's place.
func (r Retention) apply(revs []candidate, arrivals *trust.Arrivals, now time.Time) [][]string {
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
		t, writeOnly := l.Revision.Time.In(now.Location()), l.Revision.Author != trust.Full
		counts := l.Confirmed && !l.placeless && (!writeOnly || arrivals.Credible(t, l.FirstArrived()))
		if counted == 0 {
			newest = t
		}
		keep("within", r.Within > 0 && newest.Sub(t) <= r.Within)
		// One that does not count is still kept while a rule has room for it. The marker that confirmed it may have been lost or hidden.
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
func setApart(l candidate, now time.Time, first bool) string {
	switch {
	case l.Damage != nil:
		return "damaged"
	case l.Revision.Unproven:
		return "unproven"
	case l.duplicate:
		return unfinishedRewrite
	case l.Revision.Time.After(now.Add(clockSlack)):
		return "future date"
	case trust.OnProbation(l.Revision.Author, l.FirstArrived(), now):
		return "write-only, under 30 days"
	case !l.Confirmed && first:
		return "newest"
	}
	return ""
}
