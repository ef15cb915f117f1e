package pagestore

import (
	"context"
	"crypto/sha256"
	"sync"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// Sink writes the pages of one revision, but for those that the vault holds already.
// It is safe for concurrent use.
type Sink struct {
	source *Source
	packer *packfile.Packer
	before func(context.Context) error

	mu    sync.Mutex
	known map[manifest.ID]knownPage
}

type knownPage struct {
	ref  manifest.Ref
	used bool
}

// NewSink returns a sink that calls before ahead of each page that it writes.
func (s *Source) NewSink(ctx context.Context, before func(context.Context) error) *Sink {
	s.building.Store(true)
	return &Sink{source: s, packer: s.NewPacker(ctx), before: before, known: map[manifest.ID]knownPage{}}
}

// Offer tells the sink of a page that is in the vault, sound, and safe from a prune.
func (s *Sink) Offer(ref manifest.Ref) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.known[ref.ID]; !ok {
		s.known[ref.ID] = knownPage{ref: ref}
	}
}

var _ manifest.Sharer = (*Sink)(nil)

// Identify implements manifest.Sharer.
func (s *Sink) Identify(page []byte) manifest.ID {
	id := s.source.Blocks.ID(sha256.Sum256(page))
	return manifest.ID(id[:])
}

// Holds implements manifest.Sink.
func (s *Sink) Holds(page []byte) bool {
	id := s.Identify(page)
	s.mu.Lock()
	defer s.mu.Unlock()
	_, ok := s.known[id]
	return ok
}

// Share implements manifest.Sharer.
func (s *Sink) Share(id manifest.ID) (manifest.Ref, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	known, ok := s.known[id]
	if ok {
		s.known[id] = knownPage{known.ref, true}
	}
	return known.ref, ok
}

// Store implements manifest.Sink.
func (s *Sink) Store(ctx context.Context, page []byte) (manifest.Ref, error) {
	id := s.source.Blocks.ID(sha256.Sum256(page))
	piece := packfile.Piece{ID: manifest.ID(id[:]), Size: uint32(len(page))}
	s.mu.Lock()
	defer s.mu.Unlock()
	known, ok := s.known[piece.ID]
	if !ok {
		if err := s.before(ctx); err != nil {
			return manifest.Ref{}, err
		}
		raw := framing.AppendBlock(bufpool.Get(len(page) + 4<<10)[:0], s.source.Blocks, id, page, crypt.BlockOptions{Compression: crypt.Zstd})
		defer bufpool.Put(raw)
		place, err := s.packer.AddSealed(raw, []packfile.Piece{piece})
		if err != nil {
			return manifest.Ref{}, err
		}
		s.source.cache.Write(cacheName(piece.ID), raw)
		known.ref = manifest.Ref{ID: piece.ID, Size: piece.Size, Place: place}
	}
	s.known[piece.ID] = knownPage{known.ref, true}
	return known.ref, nil
}

// Close uploads what is left. The pages are durable when it returns.
func (s *Sink) Close() error { return s.packer.Close() }

// Wait waits for the uploads that have started.
func (s *Sink) Wait() error { return s.packer.Wait() }

// DropUnused removes from the cache the offered pages that the new revision has no use for, and keeps the others from being evicted.
func (s *Sink) DropUnused() {
	for id, page := range s.known {
		if page.used {
			s.source.pool.Keep(cacheName(id))
		} else {
			s.source.cache.Remove(cacheName(id))
		}
	}
	s.source.pool.Trim()
}
