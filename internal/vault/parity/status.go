package parity

import (
	"context"
	"errors"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/ledger"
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
	// Missing has the contents that are gone or have another size, and says whether their group is enough for that.
	Missing map[string]bool
}

// Census reads no contents.
func (k *Keeper) Census(ctx context.Context) (c Census, err error) {
	c = Census{Status: Status{Percent: k.Percent}, Missing: map[string]bool{}}
	i, err := k.Inspect(ctx)
	if err != nil {
		return c, err
	}
	defer i.Close()
	note := func(size int64, whole bool) {
		if whole {
			c.ObjectsCovered, c.BytesCovered = c.ObjectsCovered+1, c.BytesCovered+size
		} else {
			c.ObjectsUncovered, c.BytesUncovered = c.ObjectsUncovered+1, c.BytesUncovered+size
		}
	}
	if err := i.count(ctx, &c, func(s *subject, whole bool) error { note(s.size, whole); return nil }); err != nil {
		return c, err
	}
	s, err := listSpared(ctx, k.Store)
	for name, o := range s.objects {
		note(o.Size, s.spares[name].Size == checkedSize(o.Size))
	}
	c.ObjectsHealable = int64(len(slices.DeleteFunc(s.lost(), s.forgotten)))
	for _, healable := range c.Missing {
		if healable {
			c.ObjectsHealable++
		} else {
			c.ObjectsLost++
		}
	}
	for _, objects := range []map[string]backend.Object{i.coverage.objects, s.spares} {
		for _, o := range objects {
			c.Bytes += o.Size
		}
	}
	return c, err
}

// count lists the contents and counts the groups. It shows visit each object that is there and not Missing,
// and whether all of it has cover.
func (i *Inspection) count(ctx context.Context, c *Census, visit func(s *subject, whole bool) error) error {
	all := i.coverage
	if err := all.list(ctx, i.keeper.Store, i.keeper.Contents); err != nil {
		return err
	}
	var incomplete []*summary
	for _, g := range all.groups {
		if g.counts = !g.incomplete && len(all.missingRows(g)) == 0; g.counts {
			c.noteMargin(g, g.rows())
		} else {
			incomplete = append(incomplete, g)
		}
	}
	if len(incomplete) > 0 {
		if err := all.weigh(nil); err != nil {
			return err
		}
	}
	missing := map[key]bool{}
	// Under a lock, a group can outlast the prune that replaced it and deleted its members.
	for _, g := range slices.DeleteFunc(incomplete, func(g *summary) bool { return g.replaced && g.survives }) {
		contents, err := all.missing(g)
		if err != nil {
			return err
		}
		lost := slices.Concat(contents, all.missingRows(g))
		for i, m := range lost { // Of one that was cut short or has grown, the start still serves.
			size := all.objects[m.name].Size
			if i < len(contents) {
				size = all.sizeOf(m)
			}
			kept := min(max(size-m.offset, 0), m.length)
			lost[i].at, lost[i].length = m.at+kept, m.length-kept
		}
		rows := g.rows() - depth(lost, g.width)
		c.noteMargin(g, rows)
		g.counts = rows >= 0
		for _, m := range contents {
			c.Missing[m.name], missing[keyOf(m.name)] = c.Missing[m.name] || rows >= 0, true
		}
	}
	return all.each(func(s *subject) error {
		if s.size == absent || missing[s.key] {
			return nil
		}
		return visit(s, len(s.gaps(s.size)) == 0)
	})
}

func (c *Census) noteMargin(g *summary, rows int) {
	size := g.size
	margin := min(max(int64(rows)*g.width, 0), size)
	if c.Groups++; c.Groups == 1 || float64(margin)*float64(c.WeakestOf) < float64(c.WeakestBytes)*float64(size) {
		c.WeakestBytes, c.WeakestOf = margin, size
	}
}

// Lacking counts the contents in use that have no cover and could be given some. It may be called once.
func (i *Inspection) Lacking(ctx context.Context, used func(name string) bool) (int, error) {
	first, _, err := i.uncovered(ctx, used)
	if err != nil || len(first) == 0 {
		return 0, err
	}
	// One listing can miss both a group and the one that replaces it.
	again, err := i.keeper.Inspect(ctx)
	if err != nil {
		return 0, err
	}
	defer again.Close()
	both, sample, err := again.uncovered(ctx, first.Has)
	if err != nil {
		return 0, err
	}
	for _, name := range sample {
		if _, err := objectio.At(ctx, i.keeper.Store, name, make([]byte, 1), 0); err == nil {
			return len(both), nil
		} else if !errors.Is(err, backend.ErrArchived) && !objectio.IsDamage(err) {
			return 0, err
		}
	}
	return 0, nil
}

// Uncovered returns the contents that lie in no group, wholly or in part. It reads none of them.
func (k *Keeper) Uncovered(ctx context.Context) (ledger.Keys, error) {
	i, err := k.Inspect(ctx)
	if err != nil {
		return nil, err
	}
	defer i.Close()
	all, _, err := i.uncovered(ctx, func(string) bool { return true })
	return all, err
}

// uncovered returns those of some contents that lie in no group, wholly or in part, and the names of a few.
func (i *Inspection) uncovered(ctx context.Context, among func(name string) bool) (all ledger.Keys, sample []string, err error) {
	const sampleSize = 16
	all = ledger.Keys{}
	err = i.count(ctx, &Census{Missing: map[string]bool{}}, func(s *subject, whole bool) error {
		if whole {
			return nil
		}
		row, err := i.coverage.rowOf(s)
		if err != nil {
			return err
		}
		if name := parseObject(row).Name; among(name) {
			if all[ledger.KeyOf(name)] = true; len(sample) < sampleSize {
				sample = append(sample, name)
			}
		}
		return nil
	})
	return all, sample, err
}
