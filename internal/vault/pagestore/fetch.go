package pagestore

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

const (
	// aheadBytes and aheadRequests bound one fetch of pages that were not yet asked for.
	aheadBytes    = 1 << 20
	aheadRequests = 16
	// The neighbours of a small page were written with it, and are likely to be wanted with it.
	// So a request for one takes this much more on each side, where it is known how that is cut.
	smallPage, aroundBytes = 4 << 10, 32 << 10
	// earlyBytes is the size of one generation of early pages.
	earlyBytes = 4 << 20
)

// early holds pages, still sealed, that came along with another. They go after two generations.
type early struct {
	mu            sync.Mutex
	recent, older map[manifest.ID]*earlyPage
	size          int
}

type earlyPage struct {
	raw  []byte
	used atomic.Bool
}

func (e *early) get(id manifest.ID) *earlyPage {
	e.mu.Lock()
	defer e.mu.Unlock()
	return cmp.Or(e.recent[id], e.older[id])
}

func (e *early) keep(raw []byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.recent == nil || e.size > earlyBytes {
		e.recent, e.older, e.size = map[manifest.ID]*earlyPage{}, e.recent, 0
	}
	e.recent[manifest.ID(raw)], e.size = &earlyPage{raw: raw}, e.size+len(raw)
}

// DropEarly frees the pages that came along with others, for a caller that has done its reading.
func (s *Source) DropEarly() {
	s.early.mu.Lock()
	defer s.early.mu.Unlock()
	s.early.recent, s.early.older = nil, nil
}

// fetch reads ref and some of the pages ahead, neighbours in one request.
func (s *Source) fetch(ctx context.Context, ref manifest.Ref, ahead []manifest.Ref) (raw []byte, err error) {
	wanted, size := map[manifest.Place]manifest.ID{}, 0
	for i, r := range append([]manifest.Ref{ref}, ahead...) {
		if i > 0 && s.early.get(r.ID) != nil {
			continue
		}
		if size += int(r.Place.Length); i > 0 && (size > aheadBytes || s.isCached(r.ID)) {
			break
		}
		if s.Listed() {
			if r, _, err = s.Locate(ctx, r, nil); err != nil {
				return nil, err
			}
		}
		if _, taken := wanted[r.Place]; !taken {
			wanted[r.Place] = r.ID
		}
	}
	var reads sync.WaitGroup
	for i, run := range packfile.Runs(slices.Collect(maps.Keys(wanted)), aroundBytes) {
		own := slices.ContainsFunc(run, func(p manifest.Place) bool { return wanted[p] == ref.ID })
		got := func(place manifest.Place, got []byte, failure error) {
			if wanted[place] == ref.ID {
				raw, err = got, failure
			} else if failure == nil && len(got) >= framing.IDSize && s.early.get(manifest.ID(got)) == nil {
				s.early.keep(got)
			}
		}
		if own || i < aheadRequests {
			reads.Go(func() { s.readRun(ctx, run, got) })
		}
	}
	reads.Wait()
	return raw, err
}

// readRun is ReadRun, and keeps the neighbours of small pages.
func (s *Source) readRun(ctx context.Context, run packfile.Run, got func(manifest.Place, []byte, error)) {
	if run[0].Length > smallPage || run.Size() > aheadBytes {
		s.ReadRun(ctx, run, got)
		return
	}
	from := run[0].Offset
	if from <= aroundBytes {
		from = 0
	}
	data := bufpool.Get(int(run[0].Offset-from) + run.Size() + aroundBytes)
	defer bufpool.Put(data)
	n, err := objectio.At(ctx, s.Backend, s.Name(run[0].Pack), data, int64(from))
	for rest := data[:n]; ; {
		length, ok := framing.BlockLength(rest)
		if !ok {
			break
		}
		s.early.keep(slices.Clone(rest[:length]))
		rest = rest[length:]
	}
	for i, place := range run {
		switch start := int(place.Offset - from); {
		case start+int(place.Length) <= n:
			got(place, slices.Clone(data[start:][:place.Length]), nil)
		case err == nil:
			got(place, nil, objectio.ErrShort)
		case n > 0 || objectio.IsDamage(err) && !errors.Is(err, objectio.ErrMissing): // The fault may lie in a neighbour.
			s.ReadRun(ctx, run[i:], got)
			return
		default:
			got(place, nil, err)
		}
	}
}

func (s *Source) isCached(id manifest.ID) bool {
	file := s.cache.Open(cacheName(id))
	if file != nil {
		objectio.Close(file)
	}
	return file != nil
}
