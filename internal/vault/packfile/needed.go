package packfile

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// Unchanged reports whether a name has only ever held what it holds now. What was read of one
// that has not may be gone, or may have been shown for a moment only. Nil is a store that cannot tell.
type Unchanged func(ctx context.Context, name string) (bool, error)

// Needed lists the packs afresh, and returns those of names that must stay because a piece in use has no other
// copy that may stand in. Such a copy has been read back, and its pack is unchanged and as trusted as the one that goes.
func (c *Collector) Needed(ctx context.Context, names map[string]bool, unchanged Unchanged) (map[string]bool, error) {
	if err := c.refresh(ctx); err != nil {
		return nil, err
	}
	// The copy of its table gives a new pack's name away, and its table has just been read from the store like any other.
	if err := c.checkAll(ctx, unchanged, slices.DeleteFunc(c.present(), func(h *packInfo) bool { return !h.written })); err != nil {
		return nil, err
	}
	going := map[*packInfo]bool{}
	for name := range names {
		if h := c.named(name); h != nil {
			going[h] = true
		}
	}
	staying, unread, err := c.withoutThese(going)
	for ; err == nil && len(unread) > 0; staying, unread, err = c.withoutThese(going) {
		if err := c.prove(ctx, unread, unchanged); err != nil {
			return nil, err
		}
	}
	unsure := false
	if err == nil {
		unsure, err = c.mayMissAPiece(ctx, going, unchanged)
	}
	needed := map[string]bool{}
	for _, h := range c.packs {
		// A piece that seems to have no copy may lie in a pack whose table was false.
		if err == nil && c.lacking && going[h] && !h.checked {
			err = c.check(ctx, h, unchanged)
		}
		// A listing's dates are not enough: someone may have replaced the copy of its table, or stored the pack again after a false one.
		if err == nil && going[h] && h.byDate && !h.checked {
			err = c.check(ctx, h, unchanged)
		}
		if staying[h] || h.present && (h.unknown || (h.byDate || unsure) && h.changed) || h.present && (h.damaged() || h.changed) && c.lacking {
			needed[c.Name(h.id)] = true
		}
	}
	return needed, err
}

// mayMissAPiece reports whether a pack that is going may hold the only true copy of a piece, unseen. Whoever has replaced it can have
// shown another table, and stored one that claims its pieces elsewhere. So a copy of every piece in use is then read back.
func (c *Collector) mayMissAPiece(ctx context.Context, going map[*packInfo]bool, unchanged Unchanged) (unsure bool, err error) {
	if unchanged == nil || !c.Anonymous && !c.Judge.Signed() { // Without a write-only key, no table is false.
		return false, nil
	}
	packs := slices.Collect(maps.Keys(going))
	err = c.checkAll(ctx, unchanged, packs)
	for err == nil && slices.ContainsFunc(packs, func(h *packInfo) bool { return h.changed }) {
		unread := map[manifest.Place]bool{}
		err = c.judge(func(p *piece) {
			if best, found := c.standIn(p, going); !found {
				unsure = true
			} else if !c.isProven(best) {
				unread[best.place()] = true
			}
		})
		if err != nil || unsure || len(unread) == 0 {
			break
		}
		err = c.prove(ctx, unread, unchanged)
	}
	return unsure, err
}

// checkAll checks those of packs that have not been, unless the vault has never had a write-only key.
func (c *Collector) checkAll(ctx context.Context, unchanged Unchanged, packs []*packInfo) error {
	return inflight.Each(ctx, inflight.NewLimiter(), packs, func(ctx context.Context, _ int, h *packInfo) error {
		if h.checked || !c.Anonymous && !c.Judge.Signed() {
			return nil
		}
		return c.check(ctx, h, unchanged)
	})
}

func (c *Collector) check(ctx context.Context, h *packInfo, unchanged Unchanged) error {
	if unchanged == nil {
		return nil
	}
	same, err := unchanged(ctx, c.Name(h.id))
	if err == nil && same && h.byDate {
		same, err = unchanged(ctx, object.TableOf(c.Name(h.id)))
	}
	h.checked, h.changed = err == nil, h.changed || err == nil && !same
	return err
}

// withoutThese returns the packs that hold a piece with no copy outside going that may stand in, and the
// blocks that have not been read, and on whose word another copy of a piece would be deleted.
func (c *Collector) withoutThese(going map[*packInfo]bool) (staying map[*packInfo]bool, unread map[manifest.Place]bool, err error) {
	staying, unread = map[*packInfo]bool{}, map[manifest.Place]bool{}
	return staying, unread, c.judge(func(p *piece) {
		best, found := c.standIn(p, going)
		p.noteUnlisted(staying)
		for _, l := range p.copies {
			switch {
			case !found, going[l.pack] && !c.mayStandIn(best.pack, l.pack):
				staying[l.pack] = true
			case going[l.pack] && !c.isProven(best):
				unread[best.place()] = true
			}
		}
	})
}

// standIn returns the best copy of a piece that stays, and can be read back.
func (c *Collector) standIn(p *piece, going map[*packInfo]bool) (link, bool) {
	return p.best(func(h *packInfo) int {
		switch {
		case going[h], h.damaged(), h.changed: // What a damaged pack holds now may be gone once it is put right.
			return 0
		case h.written:
			return math.MaxInt
		case h.archived: // It cannot be read back.
			return 0
		}
		return c.merit(p, h)
	})
}

func (c *Collector) isProven(l link) bool { return l.pack.written || c.proven[l.place()] }

func (c *Collector) mayStandIn(staying, going *packInfo) bool {
	// A full key has condemned only what it has copied, or meant to.
	earlier := !staying.modified.After(going.modified) || c.isCondemned(going)
	return going.damaged() || going.changed || trust.MayStandIn(staying.author, going.author, earlier)
}

// prove reads blocks. A second copy often exists just because the first has rotted.
func (c *Collector) prove(ctx context.Context, unread map[manifest.Place]bool, unchanged Unchanged) error {
	var h *packInfo
	var rows map[manifest.Place]Row
	var read []*packInfo
	for _, run := range Runs(slices.Collect(maps.Keys(unread)), 0) {
		if h == nil || h.id != run[0].Pack {
			h, rows = c.packs[c.numbers[run[0].Pack]], map[manifest.Place]Row{}
			read = append(read, h)
			t, err := c.ReadTable(ctx, h.id, h.size)
			if h.archived = errors.Is(err, backend.ErrArchived); err != nil && !h.archived && !errors.Is(err, objectio.ErrMissing) {
				return err
			}
			for _, row := range t.Rows {
				rows[row.Place] = row
			}
		}
		if h.archived { // A lifecycle rule has moved it since the listing.
			continue
		}
		var failure error
		c.ReadRun(ctx, run, func(place manifest.Place, raw []byte, err error) {
			defer bufpool.Put(raw)
			if err == nil {
				err = c.checkRow(rows[place], raw)
			}
			if c.proven[place] = err == nil; objectio.IsDamage(err) {
				h.markDamaged(place, err)
			} else {
				failure = cmp.Or(failure, err)
			}
		})
		if failure != nil {
			return failure
		}
	}
	for _, h := range read { // This comes last, so that it covers all that was read.
		if err := c.check(ctx, h, unchanged); err != nil {
			return err
		}
	}
	return nil
}

// ReadDoubtful reads back each piece in use whose place is known only from a table that a write-only key can have made.
// Whole is then no table's word. It is for a job that would otherwise give up a lost or hidden pack.
func (c *Collector) ReadDoubtful(ctx context.Context) error {
	for c.Anonymous || c.Judge.Signed() {
		unread := map[manifest.Place]bool{}
		err := c.judge(func(p *piece) {
			_, certain := p.best(func(h *packInfo) int {
				if h.author == trust.Full || h.written || slices.ContainsFunc(p.needs, func(n need) bool { return n.expected == h }) {
					return 1
				}
				return 0
			})
			if best, found := c.standIn(p, nil); !certain && found && !c.isProven(best) {
				unread[best.place()] = true
			} else if !certain && !found {
				c.doubted = true
			}
		})
		if err != nil || len(unread) == 0 {
			return err
		}
		if err := c.prove(ctx, unread, nil); err != nil {
			return err
		}
	}
	return nil
}
