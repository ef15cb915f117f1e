package ledger

import (
	"context"
	"encoding/hex"
	"errors"
	"maps"
	"slices"

	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Damage is what a check found wrong. Its record makes the next backup of any machine
// look at everything that it would otherwise carry over unseen.
type Damage struct {
	// Objects are damaged or missing objects of the files layout.
	Objects Keys
	Blocks  map[manifest.Place]bool
}

// NewDamage returns an empty set.
func NewDamage() Damage { return Damage{Keys{}, map[manifest.Place]bool{}} }

// Spoils reports whether a block is damaged, or lies in a pack that is damaged as a whole.
func (d Damage) Spoils(p manifest.Place) bool {
	return len(d.Blocks) > 0 && (d.Blocks[p] || d.Blocks[manifest.Place{Pack: p.Pack}])
}

type damageRecord struct {
	Objects Keys          `json:"objects"`
	Blocks  []blockRecord `json:"blocks"`
}

type blockRecord struct {
	Pack   hex16  `json:"pack"`
	Offset uint32 `json:"offset"`
	Length uint32 `json:"length"`
}

type hex16 [16]byte

func (h hex16) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h[:]), nil }

func (h *hex16) UnmarshalText(text []byte) error {
	if len(text) != hex.EncodedLen(len(h)) {
		return hex.ErrLength
	}
	_, err := hex.Decode(h[:], text)
	return err
}

// RecordDamage writes a record of d.
func (l *Ledger) RecordDamage(ctx context.Context, d Damage) error {
	r := damageRecord{Objects: d.Objects}
	for place := range d.Blocks {
		r.Blocks = append(r.Blocks, blockRecord{hex16(place.Pack), place.Offset, place.Length})
	}
	return l.putJSON(ctx, object.DamagePrefix+NewID(), r)
}

// Replacements maps the salt of a damaged object to the object that was sealed in its stead.
type Replacements map[[16]byte]manifest.Object

// Resolve returns the object that now stands for o.
func (r Replacements) Resolve(o manifest.Object) manifest.Object {
	for range len(r) { // A replacement can be replaced in turn, but never in a circle.
		next, ok := r[o.Salt]
		if !ok {
			break
		}
		o = next
	}
	return o
}

type replacement struct {
	Old  hex16        `json:"old"`
	New  hex16        `json:"new"`
	Size int64        `json:"size"`
	Path manifest.Raw `json:"path"`
}

type replaceRecord struct {
	Objects []replacement `json:"objects"`
}

// RecordReplacements writes records of r, whose objects must be durable and have their paths.
func (l *Ledger) RecordReplacements(ctx context.Context, r Replacements) error {
	const perRecord = 10_000
	for salts := range slices.Chunk(slices.Collect(maps.Keys(r)), perRecord) {
		var rec replaceRecord
		for _, old := range salts {
			rec.Objects = append(rec.Objects, replacement{old, r[old].Salt, r[old].Size, manifest.Raw(r[old].Path)})
		}
		if err := l.putJSON(ctx, object.ReplacementPrefix+NewID(), rec); err != nil {
			return err
		}
	}
	return nil
}

// Health is all that the ledger's records say about damage and its repair.
type Health struct {
	Damage
	Replaced Replacements
	// Recorded is set if there is a record of damage, even one that names nothing.
	Recorded bool
	// Unreadable has the records that are themselves damaged.
	Unreadable map[string]error
	// successors has every object that some record puts in the place of a salt's. Replaced has only one of them.
	successors map[[16]byte][]manifest.Object
}

// Holders returns each object that has held what o does: the one that stands for it now, then the others, and o last.
// A copy of a vault gets every record of a repair, but not an object that was pruned before it came. So it may have any one of these.
func (h *Health) Holders(o manifest.Object) []manifest.Object {
	all := []manifest.Object{o}
	for i := 0; i < len(all); i++ {
		for _, next := range h.successors[all[i].Salt] {
			if !slices.Contains(all, next) {
				all = append(all, next)
			}
		}
	}
	now := h.Replaced.Resolve(o)
	all = append(slices.DeleteFunc(all, func(other manifest.Object) bool { return other == now }), now)
	slices.Reverse(all)
	return all
}

// Health reads the replacement records of s and its damage records.
func (l *Ledger) Health(ctx context.Context, s *State) (*Health, error) {
	h := &Health{NewDamage(), Replacements{}, len(s.Names(object.Damage)) > 0, map[string]error{}, map[[16]byte][]manifest.Object{}}
	read := func(name string, into any) error {
		err := l.getJSON(ctx, name, into)
		if errors.Is(err, objectio.ErrMissing) && object.KindOf(name) == object.Damage {
			return nil // It has served, and was deleted since the listing.
		}
		if objectio.IsDamage(err) {
			h.Unreadable[name] = err
			return nil
		}
		return err
	}
	for _, name := range s.Names(object.Replacement) {
		var rec replaceRecord
		if err := read(name, &rec); err != nil {
			return nil, err
		}
		if slices.ContainsFunc(rec.Objects, func(r replacement) bool { return r.Size <= 0 }) {
			h.Unreadable[name] = errMalformed
		}
		if h.Unreadable[name] != nil {
			continue // It may be half decoded.
		}
		for _, r := range rec.Objects {
			h.Replaced[r.Old] = manifest.Object{Salt: r.New, Size: r.Size, Path: string(r.Path)}
			h.successors[r.Old] = append(h.successors[r.Old], h.Replaced[r.Old])
		}
	}
	for _, name := range s.Names(object.Damage) {
		var rec damageRecord
		if err := read(name, &rec); err != nil {
			return nil, err
		}
		maps.Copy(h.Objects, rec.Objects)
		for _, b := range rec.Blocks {
			h.Blocks[manifest.Place{Pack: manifest.PackID(b.Pack), Offset: b.Offset, Length: b.Length}] = true
		}
	}
	return h, nil
}
