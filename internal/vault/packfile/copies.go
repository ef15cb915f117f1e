package packfile

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// A pack in an archive cannot be read, so a copy of its table lies outside. This file holds when such a copy is believed.
// It is either the end of the pack, byte for byte, or a full key's record of the table. docs/format.md has the reasons.

// ErrNoTable is an archived pack whose table has no copy that can be believed. What it holds is unknown.
var ErrNoTable = hint.Errorf(backend.ErrArchived, "an archived pack has no readable copy of its table")

const (
	maxCopySize = 2 * crypt.MaxBlockSize
	// A record's body is the pack's size and the table's author, and then the table.
	recordHead = 8
)

// Tail returns the end of a pack, which is a copy of its table. It needs no key.
func Tail(ctx context.Context, b backend.Backend, pack backend.Object) ([]byte, error) {
	return readTail(pack.Size, func(p []byte, offset int64) error { return objectio.Range(ctx, b, pack.Name, p, offset) })
}

// copiedTable is readTable from the copy.
func (s *Store) copiedTable(ctx context.Context, h *packInfo, large func()) (t Table, err error) {
	name, data := object.TableOf(s.Name(h.id)), make([]byte, tailGuess)
	n, err := objectio.At(ctx, s.Backend, name, data, 0)
	if data = data[:n]; n == tailGuess {
		large()
		data, err = objectio.All(ctx, s.Backend, name, maxCopySize)
	}
	believed := false
	switch {
	case err != nil:
	case len(data) > trailerSize && int(binary.LittleEndian.Uint32(data[len(data)-trailerSize:])) == len(data)-trailerSize:
		if t, err = s.openTail(h.id, h.size, data); err == nil {
			believed, err = s.believesTail(ctx, h, &t)
		}
	default:
		t, believed, err = s.openRecord(ctx, h, name, data)
	}
	if err == nil && !believed || objectio.IsDamage(err) || errors.Is(err, backend.ErrArchived) || errors.Is(err, errors.ErrUnsupported) {
		return Table{}, ErrNoTable
	}
	t.copied = true
	return t, err
}

// believesTail holds that a full key signs only the true table of a pack. Any other key could make a table for
// a pack that is not its own, but not before that pack was there, since nobody can guess its id.
// Only this copy gives the id away, and a second version of it is not believed.
func (s *Store) believesTail(ctx context.Context, h *packInfo, t *Table) (bool, error) {
	if author, err := s.authorOf(ctx, *t); err != nil || author == trust.Full {
		return err == nil, err
	}
	t.byDate = true
	stored, err := s.listedCopy(ctx, h.id)
	return stored.Name != "" && trust.TableCopyInTime(stored.Modified, h.modified), err
}

// listedCopy lists all the copies once, and after that only one that is new.
func (s *Store) listedCopy(ctx context.Context, id manifest.PackID) (backend.Object, error) {
	s.copiesMu.Lock()
	defer s.copiesMu.Unlock()
	name := object.TableOf(s.Name(id))
	if o, known := s.copies[name]; known {
		return o, nil
	}
	prefix := name
	if s.copies == nil {
		prefix, s.copies = object.TablePrefix, map[string]backend.Object{}
	}
	listing, err := objectio.List(ctx, s.Backend, prefix)
	for _, o := range listing {
		s.copies[o.Name] = o
	}
	return s.copies[name], err
}

// sealRecord returns a full key's word that a pack has some rows, and that author wrote its table.
func (s *Store) sealRecord(h *packInfo, author uint32, rows []Row) []byte {
	body := binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(nil, uint32(h.size)), author)
	body = append(body, newTable(h.id)...)
	for _, row := range rows {
		body = appendRow(body, int(row.Place.Length), row.Pieces)
	}
	name := object.TableOf(s.Name(h.id))
	return framing.Seal(s.Tables, name, body, s.Judge.Stamp(name, body))
}

func (s *Store) openRecord(ctx context.Context, h *packInfo, name string, sealed []byte) (t Table, believed bool, err error) {
	body, stamp, err := framing.Open(s.Tables, name, sealed)
	if err != nil || len(body) < recordHead || int64(binary.LittleEndian.Uint32(body)) != h.size {
		return t, false, err
	}
	made := s.Judge.Examine(name, body, stamp, sealed)
	if proven, err := s.Judge.Proven(ctx, trust.Packs, made); err != nil || !proven || made.Author != trust.Full {
		return t, false, err
	}
	t = Table{made: func() trust.Evidence { return made }, vouched: new(binary.LittleEndian.Uint32(body[4:]))}
	t.Rows, _, err = decodeRows(body[recordHead:], h.id, h.size)
	return t, err == nil, err
}
