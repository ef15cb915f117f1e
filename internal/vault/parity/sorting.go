package parity

import (
	"cmp"
	"slices"
)

func (u *upkeep) count(g *summary, counts bool) { g.counts, u.weighed = counts, false }

func (u *upkeep) reweigh() (err error) {
	if !u.weighed {
		err = u.weigh(u.going)
		u.weighed = err == nil
	}
	return err
}

// isRedundant reports whether other groups cover all of g that stays, before any new one has been stored.
func (u *upkeep) isRedundant(g *summary) (bool, error) {
	if g.unique {
		return false, nil
	}
	err := u.reweigh()
	return g.replaced, err
}

// findLost returns the groups with a member that is missing, and is neither dead nor going.
func (u *upkeep) findLost() (hasLoss map[*summary]bool, err error) {
	lost, dead, byGroup := map[string]bool{}, map[string]bool{}, map[*summary][]member{}
	for _, g := range u.groups {
		if byGroup[g], err = u.missing(g); err != nil {
			return nil, err
		}
		for _, m := range byGroup[g] {
			lost[m.name] = true
		}
	}
	if u.Dead != nil && len(lost) > 0 {
		if dead, err = u.Dead(lost); err != nil {
			return nil, err
		}
	}
	hasLoss = map[*summary]bool{}
	for g, members := range byGroup {
		hasLoss[g] = slices.ContainsFunc(members, func(m member) bool { return !dead[m.name] && !u.Going[m.name] })
	}
	return hasLoss, nil
}

func (u *upkeep) sortGroups() error {
	hasLoss, err := u.findLost()
	if err = cmp.Or(err, u.reweigh()); err != nil {
		return err
	}
	var sound []*summary
	for _, g := range u.groups {
		has := u.traits[g]
		// A running job may still be sending a member that seems lost.
		mendable := !has.going && has.rotten && !g.incomplete
		switch {
		case u.others(u.objects[g.name]) && !mendable, has.going && has.later:
			u.kept = append(u.kept, g)
			u.count(g, true)
		case hasLoss[g]:
			// It may be all that can heal what is lost.
			if u.kept = append(u.kept, g); has.going {
				u.outcome.Why = damaged("an object that shares their parity is lost")
			}
		case has.going, has.rotten, g.incomplete, len(u.missingRows(g)) > 0, g.percent != u.Percent && !g.archived:
			u.retired = append(u.retired, g)
		default:
			if redundant, err := u.isRedundant(g); err != nil {
				return err
			} else if redundant && !u.inDoubt {
				u.retired = append(u.retired, g)
			} else {
				sound = append(sound, g)
				u.count(g, true)
			}
		}
	}
	for _, g := range u.loose(slices.DeleteFunc(sound, func(g *summary) bool { return g.archived })) {
		u.retired = append(u.retired, g)
		u.count(g, false)
	}
	return nil
}

// manyGroups is how many small groups are let be, however little they cost.
const manyGroups = 64

// loose returns the groups that are worth joining. Sound has the largest first.
func (u *upkeep) loose(sound []*summary) (loose []*summary) {
	if !u.Regroup || u.inDoubt {
		return nil
	}
	var parity, contents, looseParity, looseContents int64
	var small []*summary
	var lastFull *summary
	for _, g := range sound {
		p, c := bytesIn(g.bodies()), g.size
		if parity, contents = parity+p, contents+c; !u.overBudget(p, c) {
			lastFull = g
		} else if g.count < maxMembers {
			loose, looseParity, looseContents = append(loose, g), looseParity+p, looseContents+c
		}
		if c < 3*u.width() {
			small = append(small, g)
		}
	}
	full := u.fullRows() * u.width()
	// Too little for a group of its own joins a full one, unless that has been added to already.
	if lastFull != nil && looseContents < full/2 && lastFull.size <= full {
		loose = append(loose, lastFull)
	}
	// Reading them back must gain a part of a row at least, or each prune would do it for nothing.
	if len(loose) > 1 && u.overBudget(parity, contents) && (looseParity-bytesIn(loose[0].bodies()))*4 >= u.width() {
		return loose
	}
	if len(small) > manyGroups {
		return small
	}
	return nil
}
