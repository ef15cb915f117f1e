package packfile

import (
	"context"
	"errors"
	"fmt"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// authorOf says on whose word a table's pieces would be taken.
func (s *Store) authorOf(ctx context.Context, t Table) (uint32, error) {
	if t.vouched != nil {
		return *t.vouched, nil
	}
	if !s.Judge.Strict() || t.made == nil { // The ids of salvaged pieces have been computed.
		return trust.Full, nil
	}
	made := t.made()
	if proven, err := s.Judge.Proven(ctx, trust.Packs, made); err != nil || !proven {
		return trust.Nobody, err
	}
	return made.Author, nil
}

// Adopt is Locate for a backup that is about to build on a piece unread. It takes no table's word
// but that of a full key or of its own: another could have planted a false block.
func (c *Catalog) Adopt(ctx context.Context, ref manifest.Ref, avoid func(manifest.Place) bool) (manifest.Ref, bool, error) {
	if !c.Judge.Strict() {
		return c.Locate(ctx, ref, avoid)
	}
	return c.Locate(ctx, ref, func(p manifest.Place) bool { return !c.Judge.MayReuse(c.authors[p.Pack]) || avoid(p) })
}

// Proven returns the marks of the proven tables whose author is wanted. It passes over archived packs whose table has no copy.
func (s *Store) Proven(ctx context.Context, wanted func(author uint32) bool) (marks []trust.Mark, err error) {
	err = s.allTables(ctx, func(h *packInfo, t Table, err error) error {
		if err != nil && !errors.Is(err, objectio.ErrMissing) && !errors.Is(err, backend.ErrArchived) {
			return fmt.Errorf("reading %s: %w", s.Name(h.id), err)
		}
		if t.made == nil {
			return nil
		}
		made := t.made()
		proven, err := s.Judge.Proven(ctx, trust.Packs, made)
		if proven && wanted(made.Author) {
			marks = append(marks, made.Mark)
		}
		return err
	})
	return marks, err
}

// Unopened counts the packs whose own table does not open.
func (s *Store) Unopened(ctx context.Context) (n int, _ error) {
	err := s.allTables(ctx, func(_ *packInfo, t Table, err error) error {
		if errors.Is(err, objectio.ErrMissing) || errors.Is(err, backend.ErrArchived) {
			return nil
		}
		if t.Fault != nil {
			n++
		}
		return err
	})
	return n, err
}
