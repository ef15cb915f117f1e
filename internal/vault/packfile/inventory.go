package packfile

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/spill"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// inventory is every pack's table, read from the vault itself, beside the references that need
// them. It serves the jobs that judge the whole vault, which must not rest on a cache.
// Pieces are in a scratch file, and are judged by going through all of it.
type inventory struct {
	*Store
	survey Survey
	// packs has those that were listed or referred to, in the order that numbers them.
	packs   []*packInfo
	numbers map[manifest.PackID]uint32
	// pieces counts the copies, which are numbered pack by pack.
	pieces  uint32
	records *spill.Groups
	// recent has the references that were noted last, since most are met again and again.
	recent []reference
	// stale is set when something has changed since the last judgement.
	stale bool
}

type packInfo struct {
	id       manifest.PackID
	size     int64
	modified time.Time
	// first is the number of its first piece.
	first, count uint32
	present      bool
	// written is set if Rewrite made it.
	written bool
	author  uint32
	// checked is set once the store has been asked for the name's history, and changed if that had anything else.
	checked, changed bool
	// class is its storage class, and archived is set if that is an archive's or it could not be read.
	class    string
	archived bool
	// copied is set if its table came from the copy, and unknown if there was none. ByDate and tail are as a Table's.
	copied, byDate, unknown bool
	tail                    int64
	*faults
}

func (s *Store) newInfo(id manifest.PackID, o backend.Object) *packInfo {
	archived := s.Prefix == object.ContentPrefix && bucket.IsArchiveClass(o.Class)
	return &packInfo{id: id, size: o.Size, modified: o.Modified, present: true, class: o.Class, archived: archived}
}

// faults is what is wrong with a pack.
type faults struct {
	// fault is why its table could not be used, and bad has the blocks that are known to be damaged.
	fault error
	bad   map[manifest.Place]error
}

// A record is a piece's id and six numbers: those of a link, or for a need isNeed and its own.
const (
	inventoryRecord = spill.KeySize + 24
	isNeed          = math.MaxUint32
)

// link is one copy of a piece.
type link struct {
	pack *packInfo
	// number is its own, and row that of the first piece in its block.
	number, row    uint32
	offset, length uint32
	storedSize     uint32
}

// need is a reference to a piece.
type need struct {
	// expected is where the index says that it is.
	expected *packInfo
	// order counts the references before it.
	order uint32
}

// piece is all that is known of one id.
type piece struct {
	id     manifest.ID
	needs  []need
	copies []link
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
	// Archived, if set, is told of each that was picked and is archived, from any goroutine.
	Archived func(backend.Object)
}

var errKnownDamage = fmt.Errorf("%w: an earlier check found its block damaged", crypt.ErrDamaged)

// newInventory lists the packs and reads their tables. It lasts until the catalog is closed.
func (c *Catalog) newInventory(ctx context.Context, survey Survey) (*inventory, error) {
	inv := &inventory{
		Store: c.Store, survey: survey, numbers: map[manifest.PackID]uint32{},
		records: spill.NewGroups(inventoryRecord, c.cache.TempDir), stale: true,
	}
	c.mu.Lock()
	c.scratch = append(c.scratch, inv.records)
	c.mu.Unlock()
	return inv, inv.refresh(ctx)
}

// refresh lists the packs again, and reads the tables of new ones.
func (inv *inventory) refresh(ctx context.Context) error {
	var fresh []*packInfo
	listed := make([]bool, len(inv.packs))
	for object, err := range inv.Backend.List(ctx, inv.Prefix) {
		if err != nil {
			return err
		}
		id, ok := inv.Parse(object.Name)
		if n, known := inv.numbers[id]; ok && known && inv.packs[n].present && inv.packs[n].size == object.Size {
			listed[n] = true
		} else if ok {
			h := inv.newInfo(id, object)
			h.written, fresh = known && inv.packs[n].written, append(fresh, h)
		}
	}
	for n, h := range inv.packs {
		if h.present && !listed[n] {
			h.present, inv.stale = false, true
		}
	}
	slices.SortFunc(fresh, byID)
	fresh = slices.CompactFunc(fresh, func(a, b *packInfo) bool { return a.id == b.id })
	return inv.eachTable(ctx, inv.Limiter, fresh, inv.read, func(h *packInfo, t Table, err error) error { return inv.add(ctx, h, t, err) })
}

func byID(a, b *packInfo) int { return bytes.Compare(a.id[:], b.id[:]) }

// present returns the packs that are there, by id.
func (inv *inventory) present() []*packInfo {
	packs := slices.DeleteFunc(slices.Clone(inv.packs), func(h *packInfo) bool { return !h.present })
	slices.SortFunc(packs, byID)
	return packs
}

// AnyUnknown reports whether some pack is archived, and has no copy of its table.
func (inv *inventory) AnyUnknown() bool { return inv.CountUnknown() > 0 }

// CountUnknown says how many are.
func (inv *inventory) CountUnknown() (n int) {
	for _, h := range inv.packs {
		if h.present && h.unknown {
			n++
		}
	}
	return n
}

// named returns a pack that is there, or nil.
func (inv *inventory) named(name string) *packInfo {
	id, ok := inv.Parse(name)
	if n, known := inv.numbers[id]; ok && known && inv.packs[n].present {
		return inv.packs[n]
	}
	return nil
}

func (inv *inventory) object(h *packInfo) backend.Object {
	return backend.Object{Name: inv.Name(h.id), Size: h.size, Modified: h.modified, Class: h.class}
}

func (inv *inventory) read(ctx context.Context, h *packInfo, large func()) (t Table, err error) {
	if name := inv.Name(h.id); inv.survey.Examine != nil && inv.survey.Examine(name) {
		large()
		var bad map[manifest.Place]error
		if t, bad, err = inv.Examine(ctx, h.id, h.size); t.Fault != nil || len(bad) > 0 {
			h.faults = &faults{t.Fault, bad}
		}
		if !errors.Is(err, backend.ErrArchived) || inv.Prefix != object.ContentPrefix {
			if inv.survey.Read != nil {
				inv.survey.Read(h.size)
			}
			return t, err
		}
		if h.archived = true; inv.survey.Archived != nil {
			inv.survey.Archived(inv.object(h))
		}
	}
	if t, err = inv.readTable(ctx, h, large); t.Fault != nil {
		h.faults = &faults{fault: t.Fault}
	}
	for _, row := range t.Rows {
		if t.Fault == nil && inv.survey.Damaged[row.Place] {
			h.markDamaged(row.Place, errKnownDamage)
		}
	}
	return t, err
}

func (inv *inventory) add(ctx context.Context, h *packInfo, t Table, err error) error {
	if errors.Is(err, objectio.ErrMissing) {
		return nil
	} else if h.unknown = errors.Is(err, ErrNoTable); err != nil && !h.unknown {
		return fmt.Errorf("reading %s: %w", inv.Name(h.id), err)
	}
	h.copied, h.byDate, h.tail = t.copied, t.byDate, t.tail
	if h.author, err = inv.authorOf(ctx, t); err != nil {
		return err
	} else if inv.Anonymous && !h.written || h.unknown {
		h.author = trust.Nobody
	}
	number := inv.enter(h)
	h.first, inv.stale = inv.pieces, true
	for _, row := range t.Rows {
		if len(row.Pieces) >= int(math.MaxUint32-inv.pieces) {
			return errors.New("the vault has more than four billion pieces")
		}
		first := inv.pieces
		for id, share := range row.Shares() {
			inv.record(id, number, inv.pieces, first, row.Place.Offset, row.Place.Length, share)
			inv.pieces++
		}
	}
	h.count = inv.pieces - h.first
	return nil
}

func (inv *inventory) enter(h *packInfo) uint32 {
	inv.numbers[h.id], inv.packs = uint32(len(inv.packs)), append(inv.packs, h)
	return inv.numbers[h.id]
}

// numberOf enters a pack that is not known as one that is not there.
func (inv *inventory) numberOf(id manifest.PackID) uint32 {
	if n, known := inv.numbers[id]; known {
		return n
	}
	return inv.enter(&packInfo{id: id})
}

func (inv *inventory) record(id manifest.ID, numbers ...uint32) {
	var record [inventoryRecord]byte
	copy(record[:], id[:])
	for i, n := range numbers {
		binary.LittleEndian.PutUint32(record[len(id)+4*i:], n)
	}
	inv.records.Add(record[:])
}

// reference is compared whole. A write-only key chooses both parts, and must not make its own pass for a true one.
type reference struct {
	id   manifest.ID
	pack manifest.PackID
}

// note adds a reference, unless the same has just been added.
func (inv *inventory) note(ref manifest.Ref, order uint32) {
	if inv.recent == nil {
		inv.recent = make([]reference, min(8*uint64(inv.pieces)+1, 1<<16))
	}
	key, hash := reference{ref.ID, ref.Place.Pack}, binary.LittleEndian.Uint32(ref.ID[:])^binary.LittleEndian.Uint32(ref.Place.Pack[:])
	if slot := &inv.recent[hash%uint32(len(inv.recent))]; *slot != key || key == (reference{}) {
		*slot, inv.stale = key, true
		inv.record(ref.ID, isNeed, inv.numberOf(ref.Place.Pack), order)
	}
}

// each shows visit every piece that is needed, with its copies in the packs that are there.
func (inv *inventory) each(visit func(p *piece)) error {
	var p piece
	for group, err := range inv.records.All() {
		if err != nil {
			return err
		}
		p = piece{manifest.ID(group[0]), p.needs[:0], p.copies[:0]}
		for _, record := range group {
			field := func(i int) uint32 { return binary.LittleEndian.Uint32(record[spill.KeySize+4*i:]) }
			if field(0) == isNeed {
				p.needs = append(p.needs, need{inv.packs[field(1)], field(2)})
			} else if h := inv.packs[field(0)]; h.present {
				p.copies = append(p.copies, link{h, field(1), field(2), field(3), field(4), field(5)})
			}
		}
		if len(p.needs) > 0 {
			visit(&p)
		}
	}
	return nil
}

func (h *packInfo) markDamaged(place manifest.Place, why error) {
	if h.faults == nil {
		h.faults = new(faults)
	}
	if h.bad == nil {
		h.bad = map[manifest.Place]error{}
	}
	h.bad[place] = why
}

func (h *packInfo) damaged() bool { return h.faults != nil }

func (l link) place() manifest.Place {
	return manifest.Place{Pack: l.pack.id, Offset: l.offset, Length: l.length}
}

func (l link) damage() error {
	if !l.pack.damaged() {
		return nil
	}
	return l.pack.bad[l.place()]
}

// best returns the sound copy that rank scores highest; 0 refuses a copy.
// Of equals it takes the earliest, which is the same one on every machine.
func (p *piece) best(rank func(*packInfo) int) (best link, ok bool) {
	highest := 0
	for _, l := range p.copies {
		score := rank(l.pack)
		if l.damage() == nil && (score > highest || score == highest && score > 0 && byAge(l.pack, best.pack) < 0) {
			best, highest = l, score
		}
	}
	return best, highest > 0
}

func byAge(a, b *packInfo) int { return cmp.Or(a.modified.Compare(b.modified), byID(a, b)) }

// lacking reports whether every copy is known to be damaged.
func (p *piece) lacking() bool {
	return !slices.ContainsFunc(p.copies, func(l link) bool { return l.damage() == nil })
}
