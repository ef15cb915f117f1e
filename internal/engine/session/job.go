package sync

import (
	"context"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/layout/packs"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/packfile"
	"github.com/quire-backup/quire/internal/vault/pagestore"
)

// job is one look at the vault: a listing of its ledger, and the means to read what that names.
type job struct {
	*Vault
	state  *ledger.State
	health *ledger.Health
	// cache is the vault's, or none for a job that must see what the vault itself holds.
	cache    *cache.Cache
	pages    *pagestore.Source
	contents layout.Layout
}

type jobOptions struct {
	// writes is what the job needs beyond reading.
	writes backend.Access
	// damage loads the records of damage, and uncached leaves the cache alone.
	damage, uncached bool
	// mends is for a job that heals what would stop any other.
	mends bool
}

func (v *Vault) start(ctx context.Context, opt jobOptions) (*job, error) {
	if opt.writes != 0 && !opt.mends {
		if err := v.mayWrite(ctx, opt.writes); err != nil {
			return nil, err
		}
	}
	known, state, err := v.recallAndRead(ctx)
	if err != nil {
		return nil, err
	}
	switch err := v.rollback(known, state); {
	case err == nil:
		v.rememberState(state.Rows, false)
	case v.opt.AcceptRollback:
		v.acceptState(state)
	case opt.mends:
	case opt.writes != 0:
		return nil, err
	case state.Begun:
		v.opt.warn(err)
	}
	return v.jobAt(ctx, state, opt)
}

func (v *Vault) acceptState(state *ledger.State) {
	v.knownSerial = 0
	v.rememberState(state.Rows, true)
}

func (v *Vault) jobAt(ctx context.Context, state *ledger.State, opt jobOptions) (_ *job, err error) {
	j := &job{Vault: v, state: state, cache: v.cache}
	if opt.uncached {
		j.cache = v.cacheIn("")
	}
	if j.health, err = v.ledger.Health(ctx, state, opt.damage); err != nil {
		return nil, err
	}
	if len(j.health.Unreadable) > 0 {
		if err := v.checkRekeyed(ctx); err != nil {
			return nil, err
		}
	}
	j.pages = pagestore.NewSource(&packfile.Store{
		Backend: v.store, Limiter: v.limiter, Prefix: packfile.IndexPrefix,
		Blocks: v.ledger.Blocks, Tables: v.ledger.Blocks, Size: v.tuning.PackSize / 4,
	}, j.cache)
	parts := layout.Vault{
		Backend: v.store, Limiter: v.limiter, Ring: v.keys.Ring, IndexBlocks: v.ledger.Blocks,
		Cache: j.cache, Pages: j.pages, Health: j.health, Tuning: v.tuning,
	}
	if v.Layout() == Packs {
		j.contents = packs.New(parts)
	} else {
		j.contents = files.New(parts)
	}
	return j, nil
}

func (j *job) close() {
	j.contents.Close()
	j.pages.Close()
}

func (j *job) load(ctx context.Context, row *ledger.Row) (*manifest.Revision, error) {
	return j.ledger.Load(ctx, j.cache, row)
}

func (j *job) loadAll(ctx context.Context, rows []*ledger.Row) ([]ledger.Loaded, error) {
	return j.ledger.LoadAll(ctx, j.cache, rows)
}

// listPacks returns the names of all packs, of the index and of contents.
func (j *job) listPacks(ctx context.Context) (map[string]bool, error) {
	names := map[string]bool{}
	for _, prefix := range []string{packfile.IndexPrefix, packfile.ContentPrefix} {
		for object, err := range j.store.List(ctx, prefix) {
			if err != nil {
				return nil, err
			}
			names[object.Name] = true
		}
	}
	return names, nil
}
