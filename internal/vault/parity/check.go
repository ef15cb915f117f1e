package parity

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/object"
)

// Inspection is one reading of the headers, for the questions that a check asks. It must be closed.
type Inspection struct {
	keeper   *Keeper
	coverage *coverage
}

// Inspect reads the headers.
func (k *Keeper) Inspect(ctx context.Context) (*Inspection, error) {
	c, err := k.survey(ctx, nil, nil)
	if err != nil {
		c.close()
		return nil, err
	}
	return &Inspection{k, c}, nil
}

// Close releases the scratch files.
func (i *Inspection) Close() { i.coverage.close() }

// Check returns the parity and the spares that are missing or damaged. It reads those that examine picks.
// It passes over an incomplete group of which no member is used: a job that sleeps through a prune can leave one.
func (i *Inspection) Check(ctx context.Context, examine, used func(name string) bool) (map[string]error, error) {
	k, a := i.keeper, i.coverage.groupIndex
	s, err := listSpared(ctx, k.Store)
	if err != nil {
		return nil, err
	}
	faults, unlisted := a.faults, map[string]int64{}
	var reads []func(context.Context) (name string, sound bool, err error)
	readSpare := func(name string) {
		reads = append(reads, func(ctx context.Context) (string, bool, error) {
			stored, there, err := readAll(ctx, k.Store, name)
			data, whole := overlay(nil, stored)
			return name, !there || whole && checkedSize(int64(len(data))) == int64(len(stored)), err
		})
	}
	for _, g := range a.groups {
		if len(a.missingRows(g)) > 0 {
			whole, err := a.load(g)
			if err != nil {
				return nil, err
			}
			if !slices.ContainsFunc(whole.contents(), func(m member) bool { return used(m.name) }) {
				continue
			}
		}
		if spare := object.SpareOf(g.name); a.objects[spare].Name != "" && examine(spare) {
			readSpare(spare)
		}
		for _, m := range g.bodies() {
			if a.objects[m.name].Size != m.size {
				faults[m.name], unlisted[m.name] = damaged("the parity is missing, or has another size"), m.size
			} else if examine(m.name) {
				reads = append(reads, func(ctx context.Context) (string, bool, error) {
					m, err := a.withSums(g, m)
					if err != nil {
						return m.name, false, err
					}
					data := bufpool.Get(int(m.length))
					defer bufpool.Put(data)
					bad, err := g.read(ctx, k.Store, m, data, 0)
					return m.name, len(bad) == 0, err
				})
			}
		}
	}
	for name, o := range s.objects {
		switch spare := s.spares[name]; {
		case spare.Name == "" && isBegin(name): // Any other may be on its way.
			faults[object.SpareOf(name)] = damaged("parity was never completed, or its spares are lost")
		case spare.Name != "" && (examine(spare.Name) || spare.Size != checkedSize(o.Size)):
			readSpare(spare.Name)
		}
	}
	var noting sync.Mutex
	turns := make(chan struct{}, 4) // Each holds a whole object.
	err = inflight.Each(ctx, inflight.NewLimiter(), reads, func(ctx context.Context, _ int, read func(context.Context) (string, bool, error)) error {
		turns <- struct{}{}
		defer func() { <-turns }()
		name, sound, err := read(ctx)
		if noting.Lock(); !sound && err == nil {
			faults[name] = errRows
		}
		noting.Unlock()
		return err
	})
	if err != nil || len(faults) == 0 {
		return nil, err
	}
	// A prune may have dropped a group meanwhile.
	now, err := list(ctx, k.Store, object.SpareOf(object.ParityPrefix), object.ParityPrefix)
	maps.DeleteFunc(faults, func(name string, _ error) bool {
		// And the first listing may have missed the rows of one that was being written.
		return isPart(name) && now[object.HeaderOf(name)].Name == "" && now[object.SpareOf(object.HeaderOf(name))].Name == "" || unlisted[name] > 0 && now[name].Size == unlisted[name]
	})
	return faults, cmp.Or(err, i.coverage.excuseReplaced(faults))
}

// excuseReplaced takes out of faults the rows of a group whose members all have sound cover elsewhere.
// A lock can keep such a group long after a repair has replaced it.
func (c *coverage) excuseReplaced(faults map[string]error) error {
	needed := map[*summary]bool{}
	for _, g := range c.groups {
		defer func(counted bool) { g.counts = counted }(g.counts)
		g.counts = !slices.ContainsFunc(g.bodies(), func(m member) bool { return faults[m.name] != nil })
	}
	err := c.each(func(s *subject) error {
		for _, p := range s.parts {
			needed[p.group] = needed[p.group] || slices.ContainsFunc(s.gaps(p.to), func(gap span) bool { return gap.to > p.from })
		}
		return nil
	})
	for _, g := range c.groups {
		for _, m := range g.bodies() {
			if err == nil && !needed[g] {
				delete(faults, m.name)
			}
		}
	}
	return err
}
