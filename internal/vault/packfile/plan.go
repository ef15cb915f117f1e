package packfile

import (
	"cmp"
	"context"
	"math/bits"
	"slices"

	"github.com/quire-backup/quire/backend"
)

const (
	// A pack is small under an eighth of the usual size. Few of those are let be, or many
	// where they might not be deleted.
	fewSmallPacks, manySmallPacks = 4, 64
	// A pack is scattered if the newest revisions use this many stretches of it.
	manyStretches = 8
	// TidyBytes bounds the packs of each kind that a prune rewrites to merge small ones and to gather scattered ones.
	TidyBytes = 128 << 20
)

// Waste is an object that a prune should remove.
type Waste struct {
	backend.Object
	// Keep is about how many of its bytes are in use and must be copied out first,
	// and Download is what that reads.
	Keep, Download int64
	// Optional is set if it goes only so that reading takes fewer requests.
	Optional bool
}

// Policy says what a prune may do.
type Policy struct {
	// Running is true of an object that a running backup may have written.
	Running func(backend.Object) bool
	// Condemned is true of an object that some prune has condemned.
	Condemned func(name string) bool
	// Blind is set if another prune may be at work whose record cannot be read. That prune may be about to delete any pack
	// that holds an unused piece, or one of two copies of a piece. So all such packs are rewritten, and none is relied on.
	Blind bool
	// MaxWaste is the share of unused bytes that may stay in packs.
	MaxWaste float64
	// Deferred, if set, is told of the waste that is left out of a plan for want of memory.
	Deferred func(Waste)
	// Tidy says that packs can be expected to go once they have been rewritten.
	Tidy bool
	// TooEarly, if set, is true of waste that is to stay for now. It is not asked about what is condemned.
	TooEarly func(Waste) bool
	// Held, if set, is told of each pack that an archive or damage keeps from being rewritten or deleted, and whether it may hold anything unused.
	Held func(name string, holdsUnused bool)
}

// Delays reports whether some waste is left out of the plan because it is too early.
func (p Policy) Delays(w Waste) bool {
	return p.TooEarly != nil && !p.Condemned(w.Name) && p.TooEarly(w)
}

// usage is what is to stay of a pack.
type usage struct {
	*packInfo
	keep, download int64
	pieces         uint32
	// newest has a bit for each 64th of the pack that the newest revisions need.
	newest uint64
}

func (u *usage) stretches() int { return bits.OnesCount64(u.newest &^ (u.newest << 1)) }

func (c *Collector) usages() ([]*usage, error) {
	packs := c.present()
	all, byPack, rows := make([]*usage, len(packs)), make(map[*packInfo]*usage, len(packs)), make([]uint64, c.pieces/64+1)
	for i, h := range packs {
		all[i] = &usage{packInfo: h}
		byPack[h] = all[i]
	}
	return all, c.keepers(func(l link, r rank) {
		u := byPack[l.pack]
		u.keep, u.pieces = u.keep+int64(l.storedSize), u.pieces+1
		if word, bit := &rows[l.row/64], uint64(1)<<(l.row%64); *word&bit == 0 {
			*word, u.download = *word|bit, u.download+int64(l.length)
		}
		if r != older {
			from, to := int64(l.offset)*64/u.size, int64(l.offset+l.length-1)*64/u.size
			u.newest |= uint64(2)<<to - uint64(1)<<from
		}
	})
}

// Plan returns the packs to remove: those that hold nothing in use, those that are condemned
// or damaged, then the emptiest, until the waste is within the policy, and then the untidy.
func (c *Collector) Plan(_ context.Context, policy Policy) (plan []Waste, _ error) {
	c.policy = policy
	clear(c.condemned)
	all, err := c.usages()
	if err != nil {
		return nil, err
	}
	var partial, staying []*usage
	var total, unused int64
	remove := func(u *usage, optional bool) {
		if w := (Waste{c.object(u.packInfo), u.keep, u.download, optional}); !policy.Delays(w) {
			plan = append(plan, w)
		}
	}
	for _, u := range all {
		object := c.object(u.packInfo)
		condemned := policy.Condemned(object.Name)
		switch {
		case policy.Running(object) && !condemned:
		case u.damaged() && c.lacking: // What is left of a damaged pack stays for as long as anything is lost.
			if policy.Held != nil {
				policy.Held(object.Name, false)
			}
		// What is rewritten into an archive could not be read back by the prune that is to delete the original.
		case u.unknown, c.held[u.packInfo], u.keep > 0 && (u.archived || c.Archives && !condemned && !u.damaged()):
			if policy.Held != nil {
				policy.Held(object.Name, u.unknown || u.pieces < u.count)
			}
		case u.keep == 0 || condemned || u.damaged(), policy.Blind && (u.pieces < u.count || c.shared[u.packInfo]):
			remove(u, false)
			total += u.keep
		case u.pieces < u.count:
			partial, total, unused = append(partial, u), total+u.size, unused+u.size-u.keep
		default:
			staying, total = append(staying, u), total+u.size
		}
	}
	slices.SortStableFunc(partial, func(a, b *usage) int { return cmp.Compare(a.keep*b.size, b.keep*a.size) })
	for ; len(partial) > 0 && float64(unused) > policy.MaxWaste*float64(total); partial = partial[1:] {
		u := partial[0]
		remove(u, false)
		total, unused = total-(u.size-u.keep), unused-(u.size-u.keep)
	}
	for _, u := range c.untidy(append(staying, partial...), slices.ContainsFunc(plan, func(w Waste) bool { return w.Keep > 0 })) {
		remove(u, true)
	}
	return plan, nil
}

func (c *Collector) isSmall(h *packInfo) bool { return h.size < int64(c.Size/8) }

// untidy returns the packs that are worth rewriting for the requests that it saves, as far as TidyBytes goes.
func (c *Collector) untidy(staying []*usage, rewriting bool) (chosen []*usage) {
	var small []*usage
	for _, u := range staying {
		if c.isSmall(u.packInfo) {
			small = append(small, u)
		} else if c.policy.Tidy && u.stretches() >= manyStretches {
			chosen = append(chosen, u)
		}
	}
	count := len(small)
	if rewriting || len(chosen) > 0 {
		count++ // That leaves a small one too.
	}
	if count > manySmallPacks || c.policy.Tidy && count > fewSmallPacks {
		chosen = append(chosen, small...)
	}
	saved := func(u *usage) int64 { return int64(max(u.stretches(), 1)) }
	slices.SortStableFunc(chosen, func(a, b *usage) int { return cmp.Compare(a.size*saved(b), b.size*saved(a)) })
	left := int64(TidyBytes)
	for i, u := range chosen {
		if left -= u.size; left < 0 {
			return chosen[:i]
		}
	}
	return chosen
}
