package parity

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"maps"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
)

// List implements backend.Backend. It shows what has been lost too, and the size that each object should have.
func (h *Healer) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		if err := h.list(ctx, prefix, func(o backend.Object) bool { return yield(o, nil) }); err != nil {
			yield(backend.Object{}, err)
		}
	}
}

// list holds back all but the contents, which may be too many for that.
func (h *Healer) list(ctx context.Context, prefix string, yield func(backend.Object) bool) (err error) {
	defer runtime.KeepAlive(h) // The memberIndex is closed with it.
	if strings.HasPrefix(prefix, object.LogPrefix) {
		all, err := h.listLog(ctx, prefix)
		return yieldAll(all, err, yield)
	}
	var f *memberIndex
	if inGroups(prefix) || prefix == object.OwnPrefix {
		if f, err = h.covered(ctx); err != nil {
			return err
		}
	}
	rest, seen := map[string]backend.Object{}, ledger.Keys{}
	for o, err := range h.Backend.List(ctx, prefix) {
		if err != nil {
			return err
		}
		if f == nil || !inGroups(o.Name) {
			rest[o.Name] = o
			continue
		}
		places, err := f.places(o.Name)
		if len(places) > 0 {
			o.Size, seen[ledger.KeyOf(o.Name)] = places[0].size, true
		}
		if err != nil || !yield(o) {
			return err
		}
	}
	if prefix == "" || !inGroups(prefix) && strings.HasPrefix(prefix, object.OwnPrefix) {
		_, err = h.addSpared(ctx, rest, prefix)
	}
	if err == nil && f != nil {
		err = addLost(f, rest, func(name string) bool { return strings.HasPrefix(name, prefix) && !seen.Has(name) })
	}
	return yieldAll(rest, err, yield)
}

// listLog tells of what is lost, since a marker is never read.
func (h *Healer) listLog(ctx context.Context, prefix string) (all map[string]backend.Object, err error) {
	// What is written between the listing of the objects and that of their spares looks lost, but not twice.
	var lost [2][]string
	for round := 0; round == 0 || round == 1 && len(lost[0]) > 0; round++ {
		if all, err = list(ctx, h.Backend, prefix); err == nil {
			lost[round], err = h.addSpared(ctx, all, prefix)
		}
		if err != nil {
			return nil, err
		}
		slices.Sort(lost[round])
	}
	for _, name := range lost[1] {
		if _, twice := slices.BinarySearch(lost[0], name); twice {
			h.tell(name)
		}
	}
	return all, nil
}

func yieldAll(all map[string]backend.Object, err error, yield func(backend.Object) bool) error {
	for _, o := range all {
		if err != nil || !yield(o) {
			break
		}
	}
	return err
}

// addSpared adds to a listing the objects of which only a spare is left, and returns their names.
func (h *Healer) addSpared(ctx context.Context, all map[string]backend.Object, prefix string) (lost []string, err error) {
	// Spares come second. One is deleted before its object, so nothing that goes meanwhile is taken for lost.
	spares, err := list(ctx, h.Backend, object.SpareOf(prefix))
	if err != nil {
		return nil, err
	}
	var pins map[string]backend.Object
	if strings.HasPrefix(prefix, object.RevisionPrefix) { // The listing is too narrow to have them.
		if pins, err = list(ctx, h.Backend, object.PinPrefix, object.UnpinPrefix); err != nil {
			return nil, err
		}
	}
	forgotten := sync.OnceValue(func() func(string) bool { return forgottenIn(all, spares, pins) })
	for _, spare := range spares {
		name := object.Original(spare.Name)
		switch o, there := all[name]; {
		case there && checkedSize(o.Size) == spare.Size, !hasSpare(name), !there && forgotten()(name):
		case !there:
			all[name], lost = backend.Object{Name: name, Size: bareSize(spare.Size), Modified: spare.Modified}, append(lost, name)
		default: // One of the two was cut short.
			data, err := h.withSpare(ctx, name)
			if o.Size = int64(len(data)); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return nil, err
			}
			all[name] = o
		}
	}
	return lost, nil
}

// forgottenIn returns the test for a revision, or its confirmation, that a marker among some objects or their spares says was
// forgotten. It has no keys to check the marker with, so it only decides what is not put back, and never what is deleted.
// A pin that has not been ended overrules the marker, as it does for keep rules.
func forgottenIn(listings ...map[string]backend.Object) func(name string) bool {
	var all []backend.Object
	for _, objects := range listings {
		all = slices.AppendSeq(all, maps.Values(objects))
	}
	s := ledger.Unverified(all)
	return func(name string) bool {
		n := object.Parse(name)
		row := s.Row(n.Revision)
		return row != nil && row.Forgotten && n.Kind != object.Forgetting && s.PinOf(row.ID, time.Time{}) == nil
	}
}

func addLost(f *memberIndex, all map[string]backend.Object, lost func(name string) bool) error {
	for _, o := range f.groups {
		g, err := f.load(o)
		if err != nil {
			return err
		}
		for _, m := range g.contents() {
			if m.offset > 0 || !lost(m.name) {
				continue
			}
			places, err := f.places(m.name)
			if err != nil {
				return err
			}
			var spans []span
			for _, p := range places {
				spans = append(spans, span{p.offset, p.offset + p.length})
			}
			// One whose upload was given up has only some of its parts in a group.
			if len(gaps(spans, places[0].size)) == 0 {
				all[m.name] = backend.Object{Name: m.name, Size: places[0].size}
			}
		}
	}
	return nil
}
