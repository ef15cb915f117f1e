package parity

import (
	"context"
	"maps"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/transfer/inflight"
)

// Status is explained by sync.Parity.
type Status struct {
	Percent                          int
	ObjectsCovered, BytesCovered     int64
	ObjectsUncovered, BytesUncovered int64
	Bytes                            int64
	Groups                           int64
	WeakestBytes, WeakestOf          int64
}

// Status says, from listings and headers alone, what is covered and how well.
func (k *Keeper) Status(ctx context.Context) (Status, error) {
	status := Status{Percent: k.Percent}
	a, err := survey(ctx, k.Store, nil)
	if err != nil {
		return status, err
	}
	contents, err := listContents(ctx, k.Store, k.Contents)
	if err != nil {
		return status, err
	}
	s, err := listSpared(ctx, k.Store)
	covered, all := map[string][]span{}, maps.Clone(contents)
	maps.Copy(all, a.objects)
	u := upkeep{contents: contents, covered: covered}
	for _, g := range a.groups {
		if len(missing(g.members, all)) == 0 {
			u.count(g.contents())
		}
	}
	for _, g := range a.groups {
		lost := missing(g.members, all)
		if len(lost) > 0 && u.isReplaced(g) {
			continue
		}
		margin, size := int64(g.rows()-depth(lost, g.width))*g.width, bytesIn(g.contents())
		if status.Groups++; margin >= 0 && len(lost) > 0 {
			u.count(g.contents())
		}
		if margin = min(max(margin, 0), size); status.Groups == 1 || float64(margin)*float64(status.WeakestOf) < float64(status.WeakestBytes)*float64(size) {
			status.WeakestBytes, status.WeakestOf = margin, size
		}
	}
	note := func(o backend.Object, whole bool) {
		if whole {
			status.ObjectsCovered, status.BytesCovered = status.ObjectsCovered+1, status.BytesCovered+o.Size
		} else {
			status.ObjectsUncovered, status.BytesUncovered = status.ObjectsUncovered+1, status.BytesUncovered+o.Size
		}
	}
	for name, o := range contents {
		note(o, len(gaps(covered[name], o.Size)) == 0)
	}
	for name, o := range s.objects {
		note(o, s.spares[name].Size == armouredSize(o.Size))
	}
	for _, objects := range []map[string]backend.Object{a.objects, s.spares} {
		for _, o := range objects {
			status.Bytes += o.Size
		}
	}
	return status, err
}

// Check returns the parity and the spares that are missing or damaged. It reads those that examine picks.
func (k *Keeper) Check(ctx context.Context, examine func(name string) bool) (map[string]error, error) {
	a, err := survey(ctx, k.Store, nil)
	if err != nil {
		return nil, err
	}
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
			return name, !there || whole && armouredSize(int64(len(data))) == int64(len(stored)), err
		})
	}
	for _, g := range a.groups {
		if spare := SpareOf(g.name); a.objects[spare].Name != "" && examine(spare) {
			readSpare(spare)
		}
		for _, m := range g.bodies() {
			if a.objects[m.name].Size != m.size {
				faults[m.name], unlisted[m.name] = damaged("the parity is missing, or has another size"), m.size
			} else if examine(m.name) {
				reads = append(reads, func(ctx context.Context) (string, bool, error) {
					data := bufpool.Get(int(m.length))
					defer bufpool.Put(data)
					bad, err := g.read(ctx, k.Store, &m, data, 0)
					return m.name, len(bad) == 0, err
				})
			}
		}
	}
	for name, o := range s.objects {
		switch spare := s.spares[name]; {
		case spare.Name == "" && isBegin(name): // Any other may be on its way.
			faults[SpareOf(name)] = damaged("parity was never completed, or its spares are lost")
		case spare.Name != "" && (examine(spare.Name) || spare.Size != armouredSize(o.Size)):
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
			faults[name] = damaged("the parity is not as it was written")
		}
		noting.Unlock()
		return err
	})
	if err != nil || len(faults) == 0 {
		return nil, err
	}
	// A prune may have dropped a group meanwhile.
	now, err := list(ctx, k.Store, SpareOf(Prefix), Prefix)
	maps.DeleteFunc(faults, func(name string, _ error) bool {
		// And the first listing may have missed the rows of one that was being written.
		return IsName(name) && now[HeaderOf(name)].Name == "" && now[SpareOf(HeaderOf(name))].Name == "" || unlisted[name] > 0 && now[name].Size == unlisted[name]
	})
	return faults, err
}
