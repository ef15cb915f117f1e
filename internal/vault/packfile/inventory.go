package packfile

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Inventory is every pack's table, read from the vault itself and held in memory.
// It serves the jobs that judge the whole vault, which must not rest on a cache.
type Inventory struct {
	*Store
	packs map[manifest.PackID]*holding
	// copies has, for each piece, a chain of the rows that hold it.
	copies map[manifest.ID]int32
	chain  []link
}

type holding struct {
	backend.Object
	Table
	id manifest.PackID
	// bad has the blocks that are known to be damaged.
	bad map[manifest.Place]error
}

type link struct {
	pack       *holding
	row, next  int32
	storedSize uint32
}

// Survey says how closely an inventory looks.
type Survey struct {
	// Damaged has the blocks that were found damaged earlier.
	Damaged map[manifest.Place]bool
	// Examine, if set, picks the packs that are read whole. What that finds
	// replaces what was known of them.
	Examine func(name string) bool
	// Read, if set, is told the size of each pack that was read whole.
	Read func(bytes int64)
}

var errKnownDamage = fmt.Errorf("%w: an earlier check found its block damaged", crypt.ErrDamaged)

// NewInventory lists the packs and reads their tables.
func (s *Store) NewInventory(ctx context.Context, survey Survey) (*Inventory, error) {
	inv := &Inventory{Store: s, packs: map[manifest.PackID]*holding{}}
	return inv, inv.Refresh(ctx, survey)
}

// Refresh lists the packs again, and reads the tables of new ones.
func (inv *Inventory) Refresh(ctx context.Context, survey Survey) error {
	objects, err := inv.List(ctx)
	if err != nil {
		return err
	}
	var fresh []*holding
	before := len(inv.packs)
	maps.DeleteFunc(inv.packs, func(id manifest.PackID, h *holding) bool { return objects[id].Size != h.Size || objects[id].Name == "" })
	for id, object := range objects {
		if inv.packs[id] == nil {
			fresh = append(fresh, &holding{Object: object, id: id})
		}
	}
	slices.SortFunc(fresh, byID)
	var adding sync.Mutex
	err = inflight.Each(ctx, inv.Limiter, fresh, func(ctx context.Context, _ int, h *holding) error {
		if err := inv.read(ctx, h, survey); errors.Is(err, objectio.ErrMissing) {
			return nil
		} else if err != nil {
			return fmt.Errorf("reading %s: %w", h.Name, err)
		}
		adding.Lock()
		defer adding.Unlock()
		inv.packs[h.id] = h
		return nil
	})
	if len(fresh) > 0 || len(inv.packs) != before {
		inv.link()
	}
	return err
}

func byID(a, b *holding) int { return bytes.Compare(a.id[:], b.id[:]) }

func (inv *Inventory) sorted() []*holding { return slices.SortedFunc(maps.Values(inv.packs), byID) }

func (inv *Inventory) read(ctx context.Context, h *holding, survey Survey) (err error) {
	if survey.Examine != nil && survey.Examine(h.Name) {
		h.Table, h.bad, err = inv.Examine(ctx, h.id, h.Size)
		if survey.Read != nil {
			survey.Read(h.Size)
		}
		return err
	}
	h.Table, err = inv.ReadTable(ctx, h.id, h.Size)
	for _, row := range h.Rows {
		if h.Fault == nil && survey.Damaged[row.Place] {
			h.condemnBlock(row.Place, errKnownDamage)
		}
	}
	return err
}

func (h *holding) condemnBlock(place manifest.Place, why error) {
	if h.bad == nil {
		h.bad = map[manifest.Place]error{}
	}
	h.bad[place] = why
}

func (h *holding) damaged() bool { return h.Fault != nil || len(h.bad) > 0 }

func (inv *Inventory) link() {
	inv.copies, inv.chain = make(map[manifest.ID]int32, len(inv.copies)), append(inv.chain[:0], link{})
	for _, h := range inv.sorted() {
		for i, row := range h.Rows {
			plainSize := int64(1)
			for _, piece := range row.Pieces {
				plainSize += int64(piece.Size)
			}
			for _, piece := range row.Pieces {
				// A piece costs its share of the block, and its row in the table.
				share := int64(row.Place.Length)*int64(piece.Size)/plainSize + int64(len(piece.ID)) + 2
				inv.chain = append(inv.chain, link{h, int32(i), inv.copies[piece.ID], uint32(share)})
				inv.copies[piece.ID] = int32(len(inv.chain) - 1)
			}
		}
	}
}

func (l link) place() manifest.Place { return l.pack.Rows[l.row].Place }

// best returns the sound copy of a piece that rank scores highest; 0 refuses a copy.
func (inv *Inventory) best(id manifest.ID, rank func(*holding) int) (best link, ok bool) {
	highest := 0
	for i := inv.copies[id]; i != 0; i = inv.chain[i].next {
		if l := inv.chain[i]; l.pack.bad[l.place()] == nil && rank(l.pack) > highest {
			best, highest = l, rank(l.pack)
		}
	}
	return best, highest > 0
}

func anyPack(*holding) int { return 1 }

// Fault returns nil if the vault holds a copy of the piece that is not known to be damaged.
func (inv *Inventory) Fault(ref manifest.Ref) error {
	if _, ok := inv.best(ref.ID, anyPack); ok {
		return nil
	}
	if i := inv.copies[ref.ID]; i != 0 {
		l := inv.chain[i]
		return fmt.Errorf("%s: %w", l.pack.Name, l.pack.bad[l.place()])
	}
	if h := inv.packs[ref.Place.Pack]; h != nil && h.Fault != nil {
		return fmt.Errorf("%s: %w", h.Name, h.Fault)
	}
	return fmt.Errorf("%s: %w", inv.Name(ref.Place.Pack), objectio.ErrMissing)
}

// StoredSize is what a piece takes in the vault.
func (inv *Inventory) StoredSize(id manifest.ID) int64 {
	l, _ := inv.best(id, anyPack)
	return int64(l.storedSize)
}

// Totals returns the number of packs and their size.
func (inv *Inventory) Totals() (packs, size int64) {
	for _, h := range inv.packs {
		size += h.Size
	}
	return int64(len(inv.packs)), size
}
