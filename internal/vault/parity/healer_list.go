package parity

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"runtime"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/packfile"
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
	defer runtime.KeepAlive(h) // The finder is closed with it.
	var f *finder
	if IsContents(prefix) || prefix == own {
		if f, err = h.covered(ctx); err != nil {
			return err
		}
	}
	rest, seen := map[string]backend.Object{}, ledger.Keys{}
	for o, err := range h.Backend.List(ctx, prefix) {
		if err != nil {
			return err
		}
		if f == nil || !IsContents(o.Name) {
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
	if !strings.HasPrefix(prefix, packfile.ContentPrefix) && (prefix == "" || strings.HasPrefix(prefix, own)) {
		err = h.addSpared(ctx, rest, prefix)
	}
	if err == nil && f != nil {
		err = addLost(f, rest, func(name string) bool { return strings.HasPrefix(name, prefix) && !seen.Has(name) })
	}
	for _, o := range rest {
		if err != nil || !yield(o) {
			break
		}
	}
	return err
}

func (h *Healer) addSpared(ctx context.Context, all map[string]backend.Object, prefix string) error {
	// Spares come second. One is deleted before its object, so nothing that goes meanwhile is taken for lost.
	spares, err := list(ctx, h.Backend, SpareOf(prefix))
	if err != nil {
		return err
	}
	forgotten := forgottenIn(all, spares)
	for _, spare := range spares {
		name, _ := Original(spare.Name)
		switch o, there := all[name]; {
		case !hasSpare(name), !there && forgotten(name), there && armouredSize(o.Size) == spare.Size:
		case !there:
			all[name] = backend.Object{Name: name, Size: bareSize(spare.Size), Modified: spare.Modified}
		default: // One of the two was cut short.
			data, err := h.withSpare(ctx, name)
			if o.Size = int64(len(data)); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			all[name] = o
		}
	}
	return nil
}

// forgottenIn returns the test for a revision, or its receipt, that a marker among some objects or their spares says was forgotten.
func forgottenIn(listings ...map[string]backend.Object) func(name string) bool {
	gone := map[string]bool{}
	for _, objects := range listings {
		for name := range objects {
			if original, isSpare := Original(name); isSpare {
				name = original
			}
			if revision, forgotten := ledger.Subject(name); forgotten {
				gone[revision] = true
			}
		}
	}
	return func(name string) bool {
		revision, isTheMarker := ledger.Subject(name)
		return gone[revision] && !isTheMarker
	}
}

func addLost(f *finder, all map[string]backend.Object, lost func(name string) bool) error {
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
