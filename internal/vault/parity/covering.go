package parity

import (
	"cmp"
	"context"
	"slices"
)

// Covering returns the headers of the groups that the used contents need. Where a lock has kept a group
// beside the one that replaces it, that is the one with the least else in it.
func (k *Keeper) Covering(ctx context.Context, used func(name string) bool) (map[string]bool, error) {
	a, err := survey(ctx, k.Store, k.Cache)
	if err != nil {
		return nil, err
	}
	dead := map[*group]int64{}
	for _, g := range a.groups {
		dead[g] = bytesIn(slices.DeleteFunc(slices.Clone(g.contents()), func(m member) bool { return used(m.name) }))
	}
	slices.SortStableFunc(a.groups, func(x, y *group) int { return cmp.Compare(dead[x], dead[y]) })
	type stretch struct {
		name           string
		offset, length int64
	}
	headers, covered := map[string]bool{}, map[stretch]bool{}
	for _, g := range a.groups {
		for _, m := range g.contents() {
			if s := (stretch{m.name, m.offset, m.length}); used(m.name) && !covered[s] {
				headers[g.name], covered[s] = true, true
			}
		}
	}
	return headers, nil
}
