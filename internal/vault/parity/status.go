package parity

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Status is explained by sync.Parity.
type Status struct {
	Percent                          int
	ObjectsCovered, BytesCovered     int64
	ObjectsUncovered, BytesUncovered int64
	ObjectsHealable, ObjectsLost     int64
	Bytes                            int64
	Groups                           int64
	WeakestBytes, WeakestOf          int64
}

// Census is what listings and headers show.
type Census struct {
	Status
	// Uncovered has the contents that lie in no group, wholly or in part.
	Uncovered map[string]bool
	// Missing has the contents that are gone or have another size, and says whether their group is enough for that.
	Missing map[string]bool
}

// Census reads no contents.
func (k *Keeper) Census(ctx context.Context) (c Census, err error) {
	c = Census{Status: Status{Percent: k.Percent}, Uncovered: map[string]bool{}, Missing: map[string]bool{}}
	a, err := survey(ctx, k.Store, nil)
	if err != nil {
		return c, err
	}
	contents, err := listContents(ctx, k.Store, k.Contents)
	if err != nil {
		return c, err
	}
	s, err := listSpared(ctx, k.Store)
	covered := c.countGroups(a, contents)
	note := func(o backend.Object, whole bool) {
		if whole {
			c.ObjectsCovered, c.BytesCovered = c.ObjectsCovered+1, c.BytesCovered+o.Size
		} else {
			c.ObjectsUncovered, c.BytesUncovered = c.ObjectsUncovered+1, c.BytesUncovered+o.Size
		}
	}
	for name, o := range contents {
		if _, wrong := c.Missing[name]; wrong {
			continue
		}
		whole := len(gaps(covered[name], o.Size)) == 0
		if note(o, whole); !whole {
			c.Uncovered[name] = true
		}
	}
	for name, o := range s.objects {
		note(o, s.spares[name].Size == armouredSize(o.Size))
	}
	c.ObjectsHealable = int64(len(slices.DeleteFunc(s.lost(), s.forgotten)))
	for _, healable := range c.Missing {
		if healable {
			c.ObjectsHealable++
		} else {
			c.ObjectsLost++
		}
	}
	for _, objects := range []map[string]backend.Object{a.objects, s.spares} {
		for _, o := range objects {
			c.Bytes += o.Size
		}
	}
	return c, err
}

// countGroups returns the ranges of each object that have cover.
func (c *Census) countGroups(a *atlas, contents map[string]backend.Object) map[string][]span {
	all, u := maps.Clone(contents), upkeep{contents: contents, covered: map[string][]span{}}
	maps.Copy(all, a.objects)
	var wanting []*group
	for _, g := range a.groups {
		if len(missing(g.members, all)) == 0 {
			u.count(g.contents())
			c.noteMargin(g, g.rows())
		} else {
			wanting = append(wanting, g)
		}
	}
	// Under a lock, a group can outlast the prune that replaced it and deleted its members.
	for _, g := range slices.DeleteFunc(wanting, func(g *group) bool { return u.isReplaced(g) && len(u.survivors(g)) > 0 }) {
		lost := missing(g.members, all)
		for i, m := range lost { // Of one that was cut short or has grown, the start still serves.
			kept := min(max(all[m.name].Size-m.offset, 0), m.length)
			lost[i].at, lost[i].length = m.at+kept, m.length-kept
		}
		rows := g.rows() - depth(lost, g.width)
		if c.noteMargin(g, rows); rows >= 0 {
			u.count(g.contents())
		}
		for _, m := range missing(g.contents(), all) {
			c.Missing[m.name] = c.Missing[m.name] || rows >= 0
		}
	}
	return u.covered
}

func (c *Census) noteMargin(g *group, rows int) {
	size := bytesIn(g.contents())
	margin := min(max(int64(rows)*g.width, 0), size)
	if c.Groups++; c.Groups == 1 || float64(margin)*float64(c.WeakestOf) < float64(c.WeakestBytes)*float64(size) {
		c.WeakestBytes, c.WeakestOf = margin, size
	}
}

// Lacking returns the contents in use that have no cover and could be given some.
func (k *Keeper) Lacking(ctx context.Context, used func(name string) bool) (names []string, err error) {
	// One listing can miss both a group and the one that replaces it.
	for round := 0; round == 0 || round == 1 && len(names) > 0; round++ {
		c, err := k.Census(ctx)
		if err != nil {
			return nil, err
		}
		if round == 0 {
			names = slices.Collect(maps.Keys(c.Uncovered))
		}
		names = slices.DeleteFunc(names, func(name string) bool { return !c.Uncovered[name] || !used(name) })
	}
	const sample = 16
	for _, name := range names[:min(len(names), sample)] {
		if _, err := objectio.At(ctx, k.Store, name, make([]byte, 1), 0); err == nil {
			return names, nil
		} else if !errors.Is(err, backend.ErrArchived) && !objectio.IsDamage(err) {
			return nil, err
		}
	}
	return nil, nil
}
