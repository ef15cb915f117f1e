package packfile

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Collector works out which packs a vault can do without.
type Collector struct {
	*inventory
	tempDir func() string
	policy  Policy
	// marked counts the references, of which the first newest are those of the newest revisions.
	marked, newest uint32
	// lacking is whether some piece in use had no sound copy at the last judgement.
	lacking bool
	// proven has the blocks that were read and found sound.
	proven map[manifest.Place]bool
}

// NewCollector returns a collector with nothing marked.
func (c *Catalog) NewCollector(ctx context.Context, damaged map[manifest.Place]bool) (*Collector, error) {
	inv, err := c.newInventory(ctx, Survey{Damaged: damaged})
	return &Collector{inventory: inv, tempDir: c.cache.TempDir, proven: map[manifest.Place]bool{}}, err
}

// Mark notes that a piece is in use.
func (c *Collector) Mark(ref manifest.Ref) {
	c.note(ref, c.marked)
	c.marked = min(c.marked+1, math.MaxUint32-1)
}

// Favour says that what has been marked so far is the newest revisions, in the order of a restore.
// What is rewritten of that is kept together.
func (c *Collector) Favour() { c.newest = c.marked }

// judge goes through the pieces in use, and finds out on the way whether any is lacking.
func (c *Collector) judge(visit func(p *piece)) error {
	lacking := false
	err := c.each(func(p *piece) {
		lacking = lacking || p.lacking()
		visit(p)
	})
	c.lacking, c.stale = lacking, err != nil
	return err
}

// A rank is where a copy belongs when it is rewritten. Those of the newest revisions come first.
type rank = uint8

const unused, older rank = 0, math.MaxUint8

// keepers shows visit the one copy of each needed piece that is to stay. A damaged pack is the
// last resort, and then a condemned one: its prune may be asleep just before the deletion,
// so what is needed from it is always copied out.
func (c *Collector) keepers(visit func(link, rank)) error {
	condemned := map[*holding]bool{}
	return c.judge(func(p *piece) {
		keeper, ok := p.best(func(h *holding) int {
			if len(p.copies) == 1 || h.damaged() {
				return 1
			}
			if _, asked := condemned[h]; !asked {
				condemned[h] = c.policy.Condemned(c.Name(h.id))
			}
			switch {
			case condemned[h]:
				return 2
			case !slices.ContainsFunc(p.needs, func(n need) bool { return n.expected == h }):
				return 3
			}
			return 4
		})
		if order := p.needs[0].order; ok && order < c.newest {
			visit(keeper, 1+rank(uint64(order)*uint64(older-1)/uint64(c.newest)))
		} else if ok {
			visit(keeper, older)
		}
	})
}

// Whole reports whether every piece in use is known to have a sound copy, and no pack is damaged.
func (c *Collector) Whole() bool {
	if slices.ContainsFunc(c.packs, func(h *holding) bool { return h.present && h.damaged() }) || c.stale && c.judge(func(*piece) {}) != nil {
		return false
	}
	return !c.lacking
}

// Needed lists the packs afresh, and returns those of doomed that must stay because
// a piece in use has no sound copy outside doomed.
func (c *Collector) Needed(ctx context.Context, doomed map[string]bool) (map[string]bool, error) {
	if err := c.refresh(ctx); err != nil {
		return nil, err
	}
	going := map[*holding]bool{}
	for name := range doomed {
		if h := c.named(name); h != nil {
			going[h] = true
		}
	}
	for {
		staying, doubted, err := c.withoutThese(going)
		if err == nil && len(doubted) > 0 {
			if err = c.prove(ctx, doubted); err == nil {
				continue
			}
		}
		if err != nil {
			return nil, err
		}
		needed := map[string]bool{}
		for _, h := range c.packs {
			if staying[h] || h.present && h.damaged() && c.lacking {
				needed[c.Name(h.id)] = true
			}
		}
		return needed, nil
	}
}

// withoutThese returns the packs that hold a piece with no sound copy outside going, and the
// blocks that have not been read, and on whose word another copy of a piece would be deleted.
func (c *Collector) withoutThese(going map[*holding]bool) (staying map[*holding]bool, doubted map[manifest.Place]bool, err error) {
	staying, doubted = map[*holding]bool{}, map[manifest.Place]bool{}
	standing := func(h *holding) int {
		switch {
		case going[h], h.damaged(): // What a damaged pack holds now may be gone once it is put right.
			return 0
		case h.written:
			return 2
		}
		return 1
	}
	return staying, doubted, c.judge(func(p *piece) {
		best, safe := p.best(standing)
		for _, l := range p.copies {
			if !safe {
				staying[l.pack] = true
			} else if l != best && going[l.pack] && !best.pack.written && !c.proven[best.place()] {
				doubted[best.place()] = true
			}
		}
	})
}

// prove reads blocks. A second copy often exists just because the first has rotted.
func (c *Collector) prove(ctx context.Context, doubted map[manifest.Place]bool) error {
	var h *holding
	var rows map[manifest.Place]Row
	for _, run := range Runs(slices.Collect(maps.Keys(doubted)), 0) {
		if h == nil || h.id != run[0].Pack {
			h, rows = c.packs[c.numbers[run[0].Pack]], map[manifest.Place]Row{}
			t, err := c.ReadTable(ctx, h.id, h.size)
			if err != nil && !errors.Is(err, objectio.ErrMissing) {
				return err
			}
			for _, row := range t.Rows {
				rows[row.Place] = row
			}
		}
		var failure error
		c.ReadRun(ctx, run, func(place manifest.Place, raw []byte, err error) {
			defer bufpool.Put(raw)
			if err == nil {
				err = c.checkRow(rows[place], raw)
			}
			if c.proven[place] = err == nil; objectio.IsDamage(err) {
				h.condemnBlock(place, err)
			} else {
				failure = cmp.Or(failure, err)
			}
		})
		if failure != nil {
			return failure
		}
	}
	return nil
}
