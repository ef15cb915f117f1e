package packs

import (
	"context"
	"slices"
	"sync"

	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// recentBundles keeps the bundles that were opened last, so that a program which opens
// neighbouring small files one by one does not fetch their bundle for each.
type recentBundles struct {
	mu   sync.Mutex
	kept [8]keptBundle
}

type keptBundle struct {
	place manifest.Place
	block packfile.Block
}

func (r *recentBundles) find(place manifest.Place) (packfile.Block, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.IndexFunc(r.kept[:], func(k keptBundle) bool { return k.place == place }); i >= 0 {
		return r.kept[i].block, true
	}
	return packfile.Block{}, false
}

func (r *recentBundles) keep(place manifest.Place, block packfile.Block) {
	r.mu.Lock()
	defer r.mu.Unlock()
	copy(r.kept[1:], r.kept[:])
	r.kept[0] = keptBundle{place, block}
}

// readPiece returns a piece, whose id the caller must check.
func (l *Layout) readPiece(ctx context.Context, ref manifest.Ref) (data []byte, err error) {
	if l.catalog.Listed() {
		if ref, _, err = l.catalog.Locate(ctx, ref, nil); err != nil {
			return nil, err
		}
	}
	if block, ok := l.bundles.find(ref.Place); ok {
		return block.Piece(ref)
	}
	var block packfile.Block
	raw, err := l.catalog.ReadBlock(ctx, ref.Place)
	if err == nil {
		block, err = l.catalog.Open(raw, nil)
	}
	if err == nil {
		data, err = block.Piece(ref)
	}
	if objectio.IsDamage(err) {
		_, data, err = l.catalog.Read(ctx, ref, err)
	} else if err == nil && block.Options.Bundle {
		l.bundles.keep(ref.Place, block)
	}
	return data, err
}
