package packfile

import (
	"context"

	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Checker finds what is wrong with the packs, and with the references into them.
type Checker struct {
	*Inventory
	// lacking has the packs that a reference expects a lost piece in.
	lacking map[manifest.PackID]bool
}

// NewChecker takes stock of the packs.
func (s *Store) NewChecker(ctx context.Context, survey Survey) (*Checker, error) {
	inv, err := s.NewInventory(ctx, survey)
	return &Checker{inv, map[manifest.PackID]bool{}}, err
}

// Check notes a piece that must be in the vault.
func (c *Checker) Check(ref manifest.Ref) {
	if c.copies[ref.ID] == 0 {
		c.lacking[ref.Place.Pack] = true
	}
}

// Condemn notes a block that was found damaged by reading it.
func (c *Checker) Condemn(ref manifest.Ref, why error) {
	for i := c.copies[ref.ID]; i != 0; i = c.chain[i].next {
		c.chain[i].pack.condemnBlock(c.chain[i].place(), why)
	}
}

// Findings returns the packs that are missing or not as they were written,
// and adds the damaged blocks to blocks.
func (c *Checker) Findings(blocks map[manifest.Place]bool) map[string]error {
	objects := map[string]error{}
	for id := range c.lacking {
		objects[c.Name(id)] = objectio.ErrMissing
	}
	for _, h := range c.packs {
		if h.Fault != nil {
			objects[h.Name] = h.Fault
			// What lay between the sound blocks is unknown, so the whole pack is
			// on record, as a place of no length.
			blocks[manifest.Place{Pack: h.id}] = true
		}
		for place, why := range h.bad {
			objects[h.Name], blocks[place] = why, true
		}
	}
	return objects
}
