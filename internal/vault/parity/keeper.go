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
	"github.com/quire-backup/quire/internal/vault/object"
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
func (k *Keeper) survey(ctx context.Context, from *cache.Cache, look func(*summary, *group)) (c *coverage, err error) {
	c = newCoverage(k.tempDir)
	c.groupIndex, err = survey(ctx, k.Store, from, k.tempDir, func(o *summary, g *group) {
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
	// Remove, if set, deletes the parity that nothing rests on any more, and returns what the store refused.
	Remove func(ctx context.Context, names []string) (refused map[string]error, err error)
	// Forgotten comes with Remove. It is true of a revision whose forgetting a full key has authenticated.
	Forgotten func(object.RevisionName) bool
	// Regroup joins the groups that cost too much.
	Regroup bool
	// Going are objects that the caller means to delete.
	Going map[string]bool
	// Later, if set, is true of objects that will soon be going too. Their groups wait for that.
	Later func(name string) bool
	// Dead, if set, returns those of some missing objects that nothing uses.
	Dead func(names map[string]bool) (map[string]bool, error)
	// Condemned is what any prune means to delete.
	Condemned ledger.Keys
	// BesidePrune leaves a header without its spare as it is, since that is how a prune begins to drop a group.
	BesidePrune bool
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
	traits map[*summary]traits
	// inDoubt is set if another job may be about to drop some group. No group is then dropped just because others cover the same.
	inDoubt bool
	// weighed is whether the summary know of all the groups that count.
	weighed bool
	// retired are the groups to replace, and kept those that stay although they do not count.
	retired, kept []*summary
	// refused has the parity that the store would not delete.
	refused map[string]error
	outcome Outcome
}

// traits says whether a group has any member of each kind.
type traits struct{ going, later, rotten, condemned bool }

// Keep covers the contents that lack cover, and frees the members that are going from their groups.
func (k *Keeper) Keep(ctx context.Context, policy Policy) (_ Outcome, err error) {
	u := &upkeep{
		Keeper: k, Policy: policy, going: map[key]bool{}, traits: map[*summary]traits{},
		refused: map[string]error{}, outcome: Outcome{Staying: map[string]bool{}},
	}
	for name := range u.Going {
		u.going[keyOf(name)] = true
	}
	u.coverage, err = k.survey(ctx, k.Cache, func(o *summary, g *group) {
		var t traits
		for _, m := range g.members {
			t = traits{t.going || u.Going[m.name], t.later || u.Later != nil && u.Later(m.name), t.rotten || u.Rotten[m.name] != nil, t.condemned || u.Condemned.Has(m.name)}
		}
		u.traits[o], u.inDoubt = t, u.inDoubt || t.condemned && !t.going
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
	for _, o := range slices.Concat(u.retired, u.kept) {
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

// dropReplaced deletes the retired groups that nothing rests on any more.
func (u *upkeep) dropReplaced(ctx context.Context) error {
	if u.Remove == nil || len(u.retired) == 0 {
		return nil
	}
	if err := u.reweigh(); err != nil {
		return err
	}
	var spares, headers, bodies []string
	u.retired = slices.DeleteFunc(u.retired, func(g *summary) bool {
		if !g.replaced {
			return false
		}
		spares, headers = append(spares, object.SpareOf(g.name)), append(headers, g.name)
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
			return u.refused[object.HeaderOf(name)] != nil || u.refused[object.SpareOf(object.HeaderOf(name))] != nil
		})
		if len(names) == 0 {
			continue
		}
		refused, err := u.Remove(ctx, names)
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
		header, spare := u.objects[g.name], u.objects[object.SpareOf(g.name)]
		// A group that was to go, and that a lock keeps, is mended only where a check has found it damaged.
		locked := u.refused[g.name] != nil || u.refused[object.SpareOf(g.name)] != nil
		if header.Name == "" && spare.Name == "" && !locked || u.Only != nil {
			continue
		}
		for _, name := range []string{g.name, object.SpareOf(g.name)} {
			if (u.objects[name].Name == "" && !u.BesidePrune || u.faults[name] != nil) && !locked && !u.others(header) || u.Rotten[name] != nil {
				data, err := u.headerOf(g)
				if err == nil {
					err = put(ctx, u.Store, name, withChecksums(data))
				}
				if err != nil && !errors.Is(err, backend.ErrFull) {
					return err
				}
			}
		}
	}
	var strays []string
	for name, o := range u.objects {
		if u.Remove != nil && !u.others(o) && !known[object.HeaderOf(object.Original(name))] {
			strays = append(strays, name)
		}
	}
	if len(strays) == 0 {
		return nil
	}
	// Rows come before their header, and the job that wrote some may have ended since they were listed.
	now, err := list(ctx, u.Store, object.SpareOf(object.ParityPrefix), object.ParityPrefix)
	if err != nil {
		return err
	}
	groups := groupsIn(now)
	return u.remove(ctx, slices.DeleteFunc(strays, func(name string) bool {
		header := object.HeaderOf(object.Original(name))
		return u.faults[header] == nil && groups[header]
	}))
}
