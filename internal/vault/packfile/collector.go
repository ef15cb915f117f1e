package packfile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// manySmallPacks is how many packs under a quarter of the usual size are let be.
const manySmallPacks = 64

// Waste is an object that a prune should remove.
type Waste struct {
	backend.Object
	// Keep is about how many of its bytes are in use and must be copied out first,
	// and Download is what that reads.
	Keep, Download int64
}

// Policy says what a prune may do.
type Policy struct {
	// Spare is true of an object that a running backup may have written.
	Spare func(backend.Object) bool
	// Condemned is true of an object that some prune has condemned.
	Condemned func(name string) bool
	// MaxWaste is the share of unused bytes that may stay in packs.
	MaxWaste float64
}

// Collector works out which packs a vault can do without.
type Collector struct {
	*Inventory
	survey Survey
	// needed maps each piece in use to the pack that the index expects it in, if that exists.
	needed map[manifest.ID]*holding
	policy Policy
	// written has the packs that Rewrite made, and proven the other blocks that were read.
	written map[manifest.PackID]bool
	proven  map[manifest.Place]bool
}

// NewCollector returns a collector with nothing marked.
func (s *Store) NewCollector(ctx context.Context, damaged map[manifest.Place]bool) (*Collector, error) {
	survey := Survey{Damaged: damaged}
	inv, err := s.NewInventory(ctx, survey)
	return &Collector{
		Inventory: inv, survey: survey,
		needed: map[manifest.ID]*holding{}, written: map[manifest.PackID]bool{}, proven: map[manifest.Place]bool{},
	}, err
}

// Mark notes that a piece is in use.
func (c *Collector) Mark(ref manifest.Ref) {
	if c.needed[ref.ID] == nil {
		c.needed[ref.ID] = c.packs[ref.Place.Pack]
	}
}

// keeper returns the one copy of a needed piece that is to stay. A damaged pack is the
// last resort, and then a condemned one: its prune may be asleep just before the deletion,
// so what is needed from it is always copied out.
func (c *Collector) keeper(id manifest.ID) (link, bool) {
	expected, needed := c.needed[id]
	if !needed {
		return link{}, false
	}
	return c.best(id, func(h *holding) int {
		switch {
		case h.damaged():
			return 1
		case c.policy.Condemned(h.Name):
			return 2
		case h != expected:
			return 3
		}
		return 4
	})
}

// kept returns the pieces whose keeper is the given row, and what they take.
func (c *Collector) kept(row Row) (refs []manifest.Ref, size int64) {
	for ref := range row.Refs() {
		if l, ok := c.keeper(ref.ID); ok && l.place() == row.Place {
			refs, size = append(refs, ref), size+int64(l.storedSize)
		}
	}
	return refs, size
}

// Whole reports whether every piece in use has a sound copy, and no pack is damaged.
func (c *Collector) Whole() bool {
	return !slices.ContainsFunc(c.sorted(), (*holding).damaged) && !c.lacksAny()
}

func (c *Collector) lacksAny() bool {
	for id := range c.needed {
		if _, ok := c.best(id, anyPack); !ok {
			return true
		}
	}
	return false
}

// Plan returns the packs to remove: those that hold nothing in use, those that are
// condemned or damaged, and then the emptiest, until the waste is within the policy.
func (c *Collector) Plan(_ context.Context, policy Policy) ([]Waste, error) {
	c.policy = policy
	var plan, partial, small []Waste
	var total, unused int64
	lacking := c.lacksAny()
	for _, h := range c.sorted() {
		w, whole := Waste{Object: h.Object}, true
		for _, row := range h.Rows {
			refs, size := c.kept(row)
			whole = whole && len(refs) == len(row.Pieces)
			if w.Keep += size; len(refs) > 0 {
				w.Download += int64(row.Place.Length)
			}
		}
		condemned := policy.Condemned(h.Name)
		switch {
		case h.damaged() && lacking, policy.Spare(h.Object) && !condemned:
			// What is left of a damaged pack stays for as long as anything is lost.
		case w.Keep == 0 || condemned || h.damaged():
			plan, total = append(plan, w), total+w.Keep
		case !whole:
			partial, total, unused = append(partial, w), total+h.Size, unused+h.Size-w.Keep
		default:
			if total += h.Size; h.Size < int64(c.Size/4) {
				small = append(small, w)
			}
		}
	}
	slices.SortStableFunc(partial, func(a, b Waste) int { return cmp.Compare(a.Keep*b.Size, b.Keep*a.Size) })
	for _, w := range partial {
		if float64(unused) <= policy.MaxWaste*float64(total) {
			break
		}
		plan, total, unused = append(plan, w), total-(w.Size-w.Keep), unused-(w.Size-w.Keep)
	}
	if len(small) > manySmallPacks {
		plan = append(plan, small...)
	}
	return plan, nil
}

// Rewrite copies what is in use from the named packs into new ones.
// A block that turns out to be damaged is not copied, and so keeps its pack alive.
func (c *Collector) Rewrite(ctx context.Context, names []string) (damage []error, err error) {
	r := rewriter{Collector: c, packer: c.NewPacker(ctx)}
	r.packer.Closed = func(id manifest.PackID, _ int64) { c.written[id] = true }
	for _, name := range names {
		id, _ := c.Parse(name)
		if h := c.packs[id]; h != nil && err == nil {
			err = r.rewrite(ctx, h)
		}
	}
	if err == nil {
		_, err = r.bundle.Store(r.packer, r.compression)
	}
	if err != nil {
		return r.damage, cmp.Or(err, r.packer.Wait())
	}
	return r.damage, r.packer.Close()
}

type rewriter struct {
	*Collector
	packer      *Packer
	bundle      Bundle
	compression crypt.Compression
	damage      []error
}

func (r *rewriter) rewrite(ctx context.Context, h *holding) error {
	rows := map[manifest.Place]Row{}
	for _, row := range h.Rows {
		if refs, _ := r.kept(row); len(refs) > 0 {
			rows[row.Place] = row
		}
	}
	for _, run := range Runs(slices.Collect(maps.Keys(rows))) {
		var failure error
		r.ReadRun(ctx, run, func(place manifest.Place, raw []byte, err error) {
			defer bufpool.Put(raw)
			if err == nil && failure == nil {
				err = r.copyBlock(rows[place], raw)
			}
			switch {
			case errors.Is(err, objectio.ErrMissing): // Another prune was quicker.
			case objectio.IsDamage(err):
				r.damage = append(r.damage, fmt.Errorf("%s: %w", h.Name, err))
			default:
				failure = cmp.Or(failure, err)
			}
		})
		if failure != nil {
			return failure
		}
	}
	return nil
}

func (r *rewriter) copyBlock(row Row, raw []byte) error {
	if err := r.checkRow(row, raw); err != nil {
		return err
	}
	refs, _ := r.kept(row)
	if len(refs) == len(row.Pieces) {
		_, err := r.packer.AddSealed(raw, row.Pieces)
		return err
	}
	block, err := r.Open(raw, nil)
	if err != nil {
		return err
	}
	r.compression = max(r.compression, block.Options.Compression)
	for _, ref := range refs {
		piece, err := block.Piece(ref)
		if err == nil && !r.bundle.Fits(len(piece), BundleSize) {
			_, err = r.bundle.Store(r.packer, r.compression)
		}
		if err != nil {
			return err
		}
		r.bundle.Add(ref.ID, piece)
	}
	return nil
}

// Needed lists the packs afresh, and returns those of doomed that must stay because
// a piece in use has no sound copy outside doomed.
func (c *Collector) Needed(ctx context.Context, doomed map[string]bool) (map[string]bool, error) {
	if err := c.Refresh(ctx, c.survey); err != nil {
		return nil, err
	}
	staying := func(h *holding) int {
		switch {
		case doomed[h.Name], h.damaged(): // What a damaged pack holds now may be gone once it is put right.
			return 0
		case c.written[h.id]:
			return 2
		}
		return 1
	}
	if err := c.prove(ctx, doomed, staying); err != nil {
		return nil, err
	}
	needed, lacking := map[string]bool{}, c.lacksAny()
	for id := range c.needed {
		if _, safe := c.best(id, staying); !safe {
			for i := c.copies[id]; i != 0; i = c.chain[i].next {
				needed[c.chain[i].pack.Name] = true
			}
		}
	}
	for _, h := range c.packs {
		if h.damaged() && lacking {
			needed[h.Name] = true
		}
	}
	return needed, nil
}

// prove reads each block on whose word another copy of a piece is about to be deleted.
// A second copy often exists just because the first has rotted.
func (c *Collector) prove(ctx context.Context, doomed map[string]bool, staying func(*holding) int) error {
	for {
		doubted := map[manifest.Place]link{}
		for id := range c.needed {
			l, ok := c.best(id, staying)
			if !ok || c.written[l.pack.id] || c.proven[l.place()] {
				continue
			}
			for i := c.copies[id]; i != 0; i = c.chain[i].next {
				if doomed[c.chain[i].pack.Name] {
					doubted[l.place()] = l
				}
			}
		}
		if len(doubted) == 0 {
			return nil
		}
		var failure error
		for _, run := range Runs(slices.Collect(maps.Keys(doubted))) {
			c.ReadRun(ctx, run, func(place manifest.Place, raw []byte, err error) {
				defer bufpool.Put(raw)
				l := doubted[place]
				if err == nil {
					err = c.checkRow(l.pack.Rows[l.row], raw)
				}
				if c.proven[place] = err == nil; objectio.IsDamage(err) {
					l.pack.condemnBlock(place, err)
				} else {
					failure = cmp.Or(failure, err)
				}
			})
			if failure != nil {
				return failure
			}
		}
	}
}
