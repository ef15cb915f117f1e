// Package pagestore keeps index pages in packs, and copies of them, sealed, in the cache.
package pagestore

import (
	"context"
	"encoding/hex"
	"maps"
	"slices"
	"sync"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

const (
	cacheDir = "pages"
	// aheadBytes and aheadRequests bound one fetch of pages that were not yet asked for.
	aheadBytes    = 1 << 20
	aheadRequests = 8
)

// Source reads pages. It is safe for concurrent use.
type Source struct {
	*packfile.Catalog
	// Spare, if set, is asked for a page that is damaged here.
	Spare manifest.Source
	cache *cache.Cache

	mu sync.Mutex
	// early holds pages, still sealed, that came along with another.
	early      map[manifest.ID][]byte
	earlyBytes int
}

// NewSource returns a source that looks in c before it asks the vault.
func NewSource(store *packfile.Store, c *cache.Cache) *Source {
	return &Source{Catalog: store.NewCatalog(c, "index-catalog"), cache: c, early: map[manifest.ID][]byte{}}
}

func cacheName(id manifest.ID) string { return cacheDir + "/" + hex.EncodeToString(id[:]) }

// Load implements manifest.Source.
func (s *Source) Load(ctx context.Context, ref manifest.Ref, ahead []manifest.Ref) ([]byte, error) {
	if page, err := s.open(s.cache.Read(cacheName(ref.ID), 2*crypt.MaxBlockSize), ref); err == nil {
		return page, nil
	}
	raw := s.takeEarly(ref.ID)
	var page []byte
	var err error
	if raw == nil {
		raw, err = s.fetch(ctx, ref, ahead)
	}
	if err == nil {
		page, err = s.open(slices.Clone(raw), ref)
	}
	if objectio.IsDamage(err) {
		raw, page, err = s.Read(ctx, ref, err)
	}
	if s.Spare != nil && objectio.IsDamage(err) {
		return s.Spare.Load(ctx, ref, ahead)
	}
	if err == nil {
		s.cache.Write(cacheName(ref.ID), raw)
	}
	return page, err
}

func (s *Source) open(raw []byte, ref manifest.Ref) ([]byte, error) {
	block, err := s.Open(raw, nil)
	if err != nil {
		return nil, err
	}
	block.Options.Bundle = false // Pages are never bundled, so the id is always checked.
	return block.Piece(ref)
}

func (s *Source) takeEarly(id manifest.ID) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	raw := s.early[id]
	delete(s.early, id)
	s.earlyBytes -= len(raw)
	return raw
}

// fetch reads ref and some of the pages ahead, neighbours in one request.
func (s *Source) fetch(ctx context.Context, ref manifest.Ref, ahead []manifest.Ref) (raw []byte, err error) {
	wanted, size := map[manifest.Place]manifest.ID{}, 0
	for i, r := range append([]manifest.Ref{ref}, ahead...) {
		if size += int(r.Place.Length); i > 0 && (size > aheadBytes || s.has(r.ID)) {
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
	for i, run := range packfile.Runs(slices.Collect(maps.Keys(wanted)), packfile.NearBytes) {
		if i >= aheadRequests && !slices.ContainsFunc(run, func(p manifest.Place) bool { return wanted[p] == ref.ID }) {
			continue
		}
		reads.Go(func() {
			s.ReadRun(ctx, run, func(place manifest.Place, got []byte, failure error) {
				if wanted[place] == ref.ID {
					raw, err = got, failure
				} else if failure == nil {
					s.keepEarly(wanted[place], got)
				}
			})
		})
	}
	reads.Wait()
	return raw, err
}

func (s *Source) has(id manifest.ID) bool {
	if file := s.cache.Open(cacheName(id)); file != nil {
		objectio.Close(file)
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.early[id] != nil
}

func (s *Source) keepEarly(id manifest.ID, raw []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.earlyBytes > 4*aheadBytes {
		clear(s.early) // They were never asked for.
		s.earlyBytes = 0
	}
	s.early[id], s.earlyBytes = raw, s.earlyBytes+len(raw)
}

// Trim drops from the cache every page for which keep is false.
func (s *Source) Trim(keep func(manifest.ID) bool) {
	for _, name := range s.cache.List(cacheDir) {
		id, err := hex.DecodeString(name[len(cacheDir)+1:])
		if err != nil || len(id) != len(manifest.ID{}) || !keep(manifest.ID(id)) {
			s.cache.Remove(name)
		}
	}
}
