package parity

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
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

func (k *Keeper) tempDir() string {
	if k.TempDir == nil {
		return os.TempDir()
	}
	return k.TempDir()
}

// survey returns a coverage that has yet to list the contents. It must be closed, even after an error.
func (k *Keeper) survey(ctx context.Context, from *cache.Cache, look func(*outline, *group)) (c *coverage, err error) {
	c = newCoverage(k.tempDir)
	c.atlas, err = survey(ctx, k.Store, from, k.tempDir, func(o *outline, g *group) {
		if c.addMembers(o, g.contents()); look != nil {
			look(o, g)
		}
	})
	return c, err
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
	*coverage
	others func(backend.Object) bool
	// going is Going by key, and traits says what each group's members are.
	going  map[key]bool
	traits map[*outline]traits
	// weighed is whether the outlines know of all the groups that count.
	weighed bool
	// retired are the groups to replace, and pinned those that stay although they do not count.
	retired, pinned []*outline
	// refused has the parity that the store would not delete.
	refused map[string]error
	outcome Outcome
}

// traits says whether a group has any member of each kind.
type traits struct{ going, later, rotten bool }

// Keep covers the contents that lack cover, and frees the members that are going from their groups.
func (k *Keeper) Keep(ctx context.Context, policy Policy) (_ Outcome, err error) {
	u := &upkeep{
		Keeper: k, Policy: policy, going: map[key]bool{}, traits: map[*outline]traits{},
		refused: map[string]error{}, outcome: Outcome{Staying: map[string]bool{}},
	}
	for name := range u.Going {
		u.going[keyOf(name)] = true
	}
	u.coverage, err = k.survey(ctx, k.Cache, func(o *outline, g *group) {
		var t traits
		for _, m := range g.members {
			t = traits{t.going || u.Going[m.name], t.later || u.Later != nil && u.Later(m.name), t.rotten || u.Rotten[m.name] != nil}
		}
		u.traits[o] = t
	})
	defer u.close()
	if err == nil {
		err = u.list(ctx, k.Store, k.Contents)
	}
	if err != nil {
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
	for _, o := range slices.Concat(u.retired, u.pinned) {
		if !u.traits[o].going {
			continue
		}
		g, err := u.load(o)
		if err != nil {
			return u.outcome, err
		}
		for _, m := range g.contents() {
			if u.Going[m.name] {
				u.outcome.Staying[m.name] = true
			}
		}
	}
	return u.outcome, u.tidy(ctx)
}

func (u *upkeep) count(g *outline, counts bool) { g.counts, u.weighed = counts, false }

func (u *upkeep) reweigh() (err error) {
	if !u.weighed {
		err = u.weigh(u.going)
		u.weighed = err == nil
	}
	return err
}

// isRedundant reports whether other groups cover all of g that stays, before any new one has been stored.
func (u *upkeep) isRedundant(g *outline) (bool, error) {
	if g.unique {
		return false, nil
	}
	err := u.reweigh()
	return g.replaced, err
}

// findLost returns the groups with a member that is missing, and is neither dead nor going.
func (u *upkeep) findLost() (bereft map[*outline]bool, err error) {
	lost, dead, byGroup := map[string]bool{}, map[string]bool{}, map[*outline][]member{}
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
	bereft = map[*outline]bool{}
	for g, members := range byGroup {
		bereft[g] = slices.ContainsFunc(members, func(m member) bool { return !dead[m.name] && !u.Going[m.name] })
	}
	return bereft, nil
}

func (u *upkeep) sortGroups() error {
	bereft, err := u.findLost()
	if err = cmp.Or(err, u.reweigh()); err != nil {
		return err
	}
	var sound []*outline
	for _, g := range u.groups {
		has := u.traits[g]
		// A running job may still be sending a member that seems lost.
		mendable := !has.going && has.rotten && !g.wanting
		switch {
		case u.others(u.objects[g.name]) && !mendable, has.going && has.later:
			u.pinned = append(u.pinned, g)
			u.count(g, true)
		case bereft[g]:
			// It may be all that can heal what is lost.
			if u.pinned = append(u.pinned, g); has.going {
				u.outcome.Why = damaged("an object that shares their parity is lost")
			}
		case has.going, has.rotten, g.wanting, len(u.missingRows(g)) > 0, g.percent != u.Percent:
			u.retired = append(u.retired, g)
		default:
			if redundant, err := u.isRedundant(g); err != nil {
				return err
			} else if redundant {
				u.retired = append(u.retired, g)
			} else {
				sound = append(sound, g)
				u.count(g, true)
			}
		}
	}
	for _, g := range u.loose(sound) {
		u.retired = append(u.retired, g)
		u.count(g, false)
	}
	return nil
}

// manyGroups is how many small groups are let be, however little they cost.
const manyGroups = 64

// loose returns the groups that are worth joining. Sound has the largest first.
func (u *upkeep) loose(sound []*outline) (loose []*outline) {
	if !u.Regroup {
		return nil
	}
	var parity, contents, looseParity, looseContents int64
	var small []*outline
	var lastFull *outline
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

// dropReplaced deletes the retired groups that nothing rests on any more.
func (u *upkeep) dropReplaced(ctx context.Context) error {
	if !u.Drop || len(u.retired) == 0 {
		return nil
	}
	if err := u.reweigh(); err != nil {
		return err
	}
	var spares, headers, bodies []string
	u.retired = slices.DeleteFunc(u.retired, func(g *outline) bool {
		if !g.replaced {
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
				data, err := u.headerOf(g)
				if err == nil {
					err = put(ctx, u.Store, name, armour(data))
				}
				if err != nil && !errors.Is(err, backend.ErrFull) {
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
