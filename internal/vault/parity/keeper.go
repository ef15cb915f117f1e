package parity

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/ledger"
)

// Keeper brings a vault's cover up to date. New groups are stored before old ones go, and
// those before their members, so nothing in use ever has less cover than it had.
type Keeper struct {
	Shape
	// Store is the vault without a Guard.
	Store backend.Backend
	// Contents is the prefix under which the vault's layout keeps them.
	Contents string
	// Cache, which may be nil, keeps headers.
	Cache   *cache.Cache
	TempDir func() string
	// Read, which may be nil, is told of the bytes that are read back.
	Read func(bytes int64)
}

// Policy says what Keep may do. The zero value covers all that lacks cover, and deletes nothing.
type Policy struct {
	// Only, if set, picks the objects that are to get cover.
	Only func(name string) bool
	// Running, if set, is called once the vault has been listed. It returns the test for an object that
	// a running job may have written, or that is about to go. That gets no first cover, and if it is parity it is left alone.
	Running func() (func(backend.Object) bool, error)
	// Drop deletes the groups that others have replaced, and Regroup joins those that cost too much.
	Drop, Regroup bool
	// Going are objects that the caller means to delete.
	Going map[string]bool
	// Later, if set, is true of objects that will soon be going too. Their groups wait for that.
	Later func(name string) bool
	// Dead, if set, returns those of some missing objects that nothing uses.
	Dead func(names map[string]bool) (map[string]bool, error)
	// Rotten has the parity in which a check found damage.
	Rotten map[string]error
}

func (p Policy) running() (func(backend.Object) bool, error) {
	if p.Running == nil {
		return func(backend.Object) bool { return false }, nil
	}
	return p.Running()
}

// Outcome is what Keep did, and could not do.
type Outcome struct {
	// Staying has those of Policy.Going that must not be deleted, since the cover of others rests on them.
	Staying map[string]bool
	// Why is the first obstacle: contents that are archived or lost, or a full store.
	Why error
	// Freed is the size of the parity that was deleted.
	Freed int64
}

// upkeep is one run of Keep.
type upkeep struct {
	*Keeper
	Policy
	*atlas
	others   func(backend.Object) bool
	contents map[string]backend.Object
	// covered has the ranges of each object that lie in sound groups which stay.
	covered map[string][]span
	// retired are the groups to replace, and pinned those that stay although they do not count.
	retired, pinned []*group
	// refused has the parity that the store would not delete.
	refused map[string]error
	outcome Outcome
}

// Keep covers the contents that lack cover, and frees the members that are going from their groups.
func (k *Keeper) Keep(ctx context.Context, policy Policy) (_ Outcome, err error) {
	u := &upkeep{Keeper: k, Policy: policy, covered: map[string][]span{}, refused: map[string]error{}, outcome: Outcome{Staying: map[string]bool{}}}
	// Groups come first. One is stored after its members, so none of those is missed.
	if u.atlas, err = survey(ctx, k.Store, k.Cache); err != nil {
		return u.outcome, err
	}
	if u.contents, err = listContents(ctx, k.Store, k.Contents); err != nil {
		return u.outcome, err
	}
	if u.others, err = policy.running(); err != nil {
		return u.outcome, err
	}
	if err := u.sortGroups(); err != nil {
		return u.outcome, err
	}
	// What needs nothing in its place goes first, which makes room for the rest.
	if err := u.dropReplaced(ctx); err != nil {
		return u.outcome, err
	}
	if err := u.replace(ctx); errors.Is(err, backend.ErrFull) && len(u.Going) > 0 {
		u.outcome.Why = err
	} else if err != nil {
		return u.outcome, err
	}
	if err := u.dropReplaced(ctx); err != nil {
		return u.outcome, err
	}
	for _, g := range slices.Concat(u.retired, u.pinned) {
		for _, m := range g.contents() {
			if u.Going[m.name] {
				u.outcome.Staying[m.name] = true
			}
		}
	}
	return u.outcome, u.tidy(ctx)
}

// survivors returns the members of g that are there and are to stay.
func (u *upkeep) survivors(g *group) []member {
	return slices.DeleteFunc(slices.Clone(g.contents()), func(m member) bool { return u.Going[m.name] || u.contents[m.name].Name == "" })
}

func (u *upkeep) count(members []member) {
	for _, m := range members {
		u.covered[m.name] = append(u.covered[m.name], span{m.offset, m.offset + m.length})
	}
}

// isReplaced reports whether other groups cover all of g that stays.
func (u *upkeep) isReplaced(g *group) bool {
	return !slices.ContainsFunc(u.survivors(g), func(m member) bool {
		return slices.ContainsFunc(gaps(u.covered[m.name], m.size), func(s span) bool { return s.within(span{m.offset, m.offset + m.length}).size() > 0 })
	})
}

func (u *upkeep) sortGroups() (err error) {
	lost, dead := map[string]bool{}, map[string]bool{}
	for _, g := range u.groups {
		for _, m := range missing(g.contents(), u.contents) {
			lost[m.name] = true
		}
	}
	if u.Dead != nil && len(lost) > 0 {
		if dead, err = u.Dead(lost); err != nil {
			return err
		}
	}
	var sound, waiting []*group
	for _, g := range u.groups {
		has := func(test func(name string) bool) bool {
			return test != nil && slices.ContainsFunc(g.members, func(m member) bool { return test(m.name) })
		}
		going := has(func(name string) bool { return u.Going[name] })
		// A running job may still be sending a member that seems lost.
		mendable := !going && has(func(name string) bool { return u.Rotten[name] != nil }) && !has(func(name string) bool { return lost[name] })
		switch {
		case u.others(u.objects[g.name]) && !mendable, going && has(u.Later):
			u.pinned, waiting = append(u.pinned, g), append(waiting, g)
			u.count(g.contents())
		case has(func(name string) bool { return lost[name] && !dead[name] && !u.Going[name] }):
			// It may be all that can heal what is lost.
			if u.pinned = append(u.pinned, g); going {
				u.outcome.Why = damaged("an object that shares their parity is lost")
			}
		case going, has(func(name string) bool { return lost[name] || u.Rotten[name] != nil }), len(missing(g.bodies(), u.objects)) > 0,
			g.percent != u.Percent, u.isReplaced(g):
			u.retired = append(u.retired, g)
		default:
			sound = append(sound, g)
			u.count(g.contents())
		}
	}
	if loose := u.loose(sound); len(loose) > 0 {
		u.retired, u.covered = append(u.retired, loose...), map[string][]span{}
		for _, g := range slices.Concat(sound, waiting) {
			if !slices.Contains(loose, g) {
				u.count(g.contents())
			}
		}
	}
	return nil
}

// manyGroups is how many small groups are let be, however little they cost.
const manyGroups = 64

// loose returns the groups that are worth joining. Sound has the largest first.
func (u *upkeep) loose(sound []*group) (loose []*group) {
	if !u.Regroup {
		return nil
	}
	var parity, contents, looseParity, looseContents int64
	var small []*group
	var lastFull *group
	for _, g := range sound {
		p, c := bytesIn(g.bodies()), bytesIn(g.contents())
		if parity, contents = parity+p, contents+c; !u.overBudget(p, c) {
			lastFull = g
		} else if len(g.members) < maxMembers {
			loose, looseParity, looseContents = append(loose, g), looseParity+p, looseContents+c
		}
		if c < 3*u.width() {
			small = append(small, g)
		}
	}
	full := u.fullRows() * u.width()
	// Too little for a group of its own joins a full one, unless that has been added to already.
	if lastFull != nil && looseContents < full/2 && bytesIn(lastFull.contents()) <= full {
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

// dropReplaced deletes the retired groups that nothing rests on any more.
func (u *upkeep) dropReplaced(ctx context.Context) error {
	if !u.Drop {
		return nil
	}
	var spares, headers, bodies []string
	u.retired = slices.DeleteFunc(u.retired, func(g *group) bool {
		if !u.isReplaced(g) {
			return false
		}
		spares, headers = append(spares, SpareOf(g.name)), append(headers, g.name)
		for _, m := range g.bodies() {
			bodies = append(bodies, m.name)
		}
		return true
	})
	return u.remove(ctx, spares, headers, bodies)
}

// remove deletes in steps, each of which lasts before the next.
func (u *upkeep) remove(ctx context.Context, steps ...[]string) error {
	for _, names := range steps {
		// The rows of a header that stays must stay too, or they would look lost.
		names = slices.DeleteFunc(names, func(name string) bool {
			return u.refused[HeaderOf(name)] != nil || u.refused[SpareOf(HeaderOf(name))] != nil
		})
		if len(names) == 0 {
			continue
		}
		refused, err := ledger.Delete(ctx, u.Store, names)
		if err = cmp.Or(err, u.Store.Flush(ctx)); err != nil {
			return err
		}
		maps.Copy(u.refused, refused)
		for _, name := range names {
			if refused[name] == nil {
				u.outcome.Freed += u.objects[name].Size
			}
			delete(u.objects, name)
		}
	}
	return nil
}

// tidy writes again the copies of headers that are at fault, and deletes what belongs to no group.
func (u *upkeep) tidy(ctx context.Context) error {
	known := map[string]bool{}
	for _, g := range u.groups {
		known[g.name] = true
		header, spare := u.objects[g.name], u.objects[SpareOf(g.name)]
		if header.Name == "" && spare.Name == "" || u.Only != nil || u.refused[SpareOf(g.name)] != nil {
			continue
		}
		for _, name := range []string{g.name, SpareOf(g.name)} {
			if (u.objects[name].Name == "" || u.faults[name] != nil) && !u.others(header) || u.Rotten[name] != nil {
				if err := put(ctx, u.Store, name, armour(g.marshal())); err != nil && !errors.Is(err, backend.ErrFull) {
					return err
				}
			}
		}
	}
	var strays []string
	for name, o := range u.objects {
		if original, isSpare := Original(name); u.Drop && !u.others(o) && !known[HeaderOf(name)] && (!isSpare || !known[original]) {
			strays = append(strays, name)
		}
	}
	if len(strays) == 0 {
		return nil
	}
	// Rows come before their header, and the job that wrote some may have ended since they were listed.
	now, err := list(ctx, u.Store, Prefix)
	if err != nil {
		return err
	}
	return u.remove(ctx, slices.DeleteFunc(strays, func(name string) bool {
		header := HeaderOf(name)
		return u.faults[header] == nil && now[header].Name != ""
	}))
}
