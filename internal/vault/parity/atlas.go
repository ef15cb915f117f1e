package parity

import (
	"cmp"
	"context"
	"maps"
	"path"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/cache"
)

const cacheDir = "parity/"

// atlas is the groups of a vault.
type atlas struct {
	// groups are those whose headers can be read, the largest first.
	groups []*group
	// objects has all that groups are made of, and the spares of their headers.
	objects map[string]backend.Object
	// faults has the headers that are damaged or missing, though their spares may have stood in.
	faults map[string]error
}

// survey reads every header, from c if it is there.
func survey(ctx context.Context, b backend.Backend, c *cache.Cache) (_ *atlas, err error) {
	a, headers := &atlas{faults: map[string]error{}}, map[string]bool{}
	if a.objects, err = list(ctx, b, SpareOf(Prefix), Prefix); err != nil {
		return nil, err
	}
	for name := range a.objects {
		if original, isSpare := Original(name); isSpare {
			name = original
		}
		if HeaderOf(name) == name {
			headers[name] = true
		}
	}
	var adding sync.Mutex
	err = inflight.Each(ctx, inflight.NewLimiter(), slices.Collect(maps.Keys(headers)), func(ctx context.Context, _ int, name string) error {
		g, fault, err := readHeader(ctx, b, c, name)
		adding.Lock()
		defer adding.Unlock()
		if g != nil {
			a.groups = append(a.groups, g)
		}
		if fault != nil {
			a.faults[name] = fault
		}
		return err
	})
	slices.SortFunc(a.groups, func(x, y *group) int {
		return cmp.Or(cmp.Compare(bytesIn(y.contents()), bytesIn(x.contents())), cmp.Compare(x.name, y.name))
	})
	if c != nil {
		for _, name := range c.List(cacheDir) {
			if id := path.Base(name); len(id) < 2 || !headers[Prefix+id[:2]+"/"+id] {
				c.Remove(name)
			}
		}
	}
	return a, err
}

// readHeader returns no group and no fault for one that has been dropped since the listing.
func readHeader(ctx context.Context, b backend.Backend, c *cache.Cache, name string) (g *group, fault, err error) {
	cached := cacheDir + path.Base(name)
	if c != nil {
		if g, err := parseGroup(name, c.Read(cached, maxArmoured)); err == nil {
			return g, nil, nil
		}
	}
	stored, there, err := readAll(ctx, b, name)
	if err != nil {
		return nil, nil, err
	}
	data, whole := overlay(nil, stored)
	if !whole {
		spare, hasSpare, err := readAll(ctx, b, SpareOf(name))
		if err != nil || !there && !hasSpare {
			return nil, nil, err
		}
		data, _ = overlay(data, spare)
		fault = errHeader
	}
	if g, err = parseGroup(name, data); err != nil {
		return nil, err, nil
	}
	if c != nil && whole {
		c.Write(cached, data)
	}
	return g, fault, nil
}

// place is a member, and its group.
type place struct {
	*member
	group *group
}

// places returns where each object is covered.
func (a *atlas) places() map[string][]place {
	all := map[string][]place{}
	for _, g := range a.groups {
		for i := range g.members {
			all[g.members[i].name] = append(all[g.members[i].name], place{&g.members[i], g})
		}
	}
	return all
}

// missing returns the members that objects lacks, or has at another size.
func missing(members []member, objects map[string]backend.Object) []member {
	return slices.DeleteFunc(slices.Clone(members), func(m member) bool { return objects[m.name].Size == m.size })
}

func listContents(ctx context.Context, b backend.Backend, prefix string) (map[string]backend.Object, error) {
	all, err := list(ctx, b, prefix)
	maps.DeleteFunc(all, func(name string, _ backend.Object) bool { return !IsContents(name) })
	return all, err
}
