package packfile

import (
	"context"
	"math"
	"slices"

	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// Collector works out which packs a vault can do without.
type Collector struct {
	*inventory
	catalog *Catalog
	tempDir func() string
	policy  Policy
	// marked counts the references, of which the first newest are those of the newest revisions.
	marked, newest uint32
	// lacking is whether some piece in use had no sound copy at the last judgement.
	lacking bool
	// doubted is set if ReadDoubtful could not read some piece.
	doubted bool
	// proven has the blocks that were read and found sound.
	proven    map[manifest.Place]bool
	condemned map[*packInfo]bool
	// held has the packs that must stay for a reason that an archive gives, as keepers last found them.
	held map[*packInfo]bool
	// shared has those that keep a piece of which another pack, not condemned, has a copy too.
	shared map[*packInfo]bool
}

// NewCollector returns a collector with nothing marked.
func (c *Catalog) NewCollector(ctx context.Context, damaged map[manifest.Place]bool) (*Collector, error) {
	inv, err := c.newInventory(ctx, Survey{Damaged: damaged})
	return &Collector{inventory: inv, catalog: c, tempDir: c.cache.TempDir, proven: map[manifest.Place]bool{}, condemned: map[*packInfo]bool{}}, err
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

// isCondemned is true of a pack that an earlier prune set out to delete.
func (c *Collector) isCondemned(h *packInfo) bool {
	if _, asked := c.condemned[h]; !asked && c.policy.Condemned != nil {
		c.condemned[h] = c.policy.Condemned(c.Name(h.id))
	}
	return c.condemned[h]
}

// merit orders the copies of a piece. A pack that is damaged or has been tampered with is the last resort. A full
// key's comes before any other. After that, a condemned one comes last: its prune may be asleep just before the deletion.
func (c *Collector) merit(p *piece, h *packInfo) int {
	if len(p.copies) == 1 || h.damaged() || h.changed {
		return 1
	}
	merit := 2
	if h.author == trust.Full {
		merit += 4
	}
	switch {
	case c.isCondemned(h):
		return merit
	case h.author == trust.Full && slices.ContainsFunc(p.needs, func(n need) bool { return n.expected == h }):
		return merit + 2
	}
	return merit + 1
}

// keepers shows visit the one copy of each needed piece that is to stay, or to be copied if its pack goes.
func (c *Collector) keepers(visit func(link, rank)) error {
	c.held, c.shared = map[*packInfo]bool{}, map[*packInfo]bool{}
	return c.judge(func(p *piece) {
		keeper, ok := p.best(func(h *packInfo) int { return c.merit(p, h) })
		for _, l := range p.copies {
			if ok && keeper.pack.archived && !keeper.pack.written { // What cannot be read back stands in for nothing.
				c.held[l.pack] = true
			}
			if ok && l.pack != keeper.pack && !c.isCondemned(l.pack) {
				c.shared[keeper.pack] = true
			}
		}
		p.noteUnlisted(c.held)
		if order := p.needs[0].order; ok && order < c.newest {
			visit(keeper, 1+rank(uint64(order)*uint64(older-1)/uint64(c.newest)))
		} else if ok {
			visit(keeper, older)
		}
	})
}

// noteUnlisted adds the packs that the index names for a piece, if it seems to be nowhere and their own table was not seen.
func (p *piece) noteUnlisted(packs map[*packInfo]bool) {
	for _, n := range p.needs {
		if len(p.copies) == 0 && n.expected.copied {
			packs[n.expected] = true
		}
	}
}

// Whole reports whether every piece in use is known to have a sound copy, and no pack is damaged.
func (c *Collector) Whole() bool {
	return !c.doubted && !slices.ContainsFunc(c.packs, func(h *packInfo) bool { return h.present && h.damaged() }) && !c.LacksAPiece()
}

// LacksAPiece reports whether some piece in use is not known to have a sound copy.
func (c *Collector) LacksAPiece() bool {
	return c.stale && c.judge(func(*piece) {}) != nil || c.lacking
}
