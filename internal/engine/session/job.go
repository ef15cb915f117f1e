package session

import (
	"context"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/lastseen"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/layout/packs"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/packfile"
	"github.com/quire-backup/quire/internal/vault/pagestore"
	"github.com/quire-backup/quire/internal/vault/proof"
)

// Job is one look at the vault: a listing of its ledger, and the means to read what that names.
type Job struct {
	*Vault
	State  *ledger.State
	Health *ledger.Health
	// Cache is the vault's, or none for a job that must see what the vault itself holds.
	Cache    *cache.Cache
	Pages    *pagestore.Source
	Contents layout.Layout
	// spare reads what is damaged here, if the vault has parity.
	spare *Job
	// loaded has a ledger.Loaded for each row that LoadAll found sound.
	loaded sync.Map
}

type Needs struct {
	// Writes is what the job needs beyond reading.
	Writes backend.Access
	// Damage loads the records of damage, and uncached leaves the cache alone.
	Damage, Uncached bool
	// Mends is for a job that heals what would stop any other.
	Mends bool
}

func (v *Vault) Start(ctx context.Context, opt Needs) (*Job, error) {
	if opt.Writes != 0 && !opt.Mends {
		if err := v.mayWrite(ctx, opt.Writes); err != nil {
			return nil, err
		}
	}
	if opt == (Needs{}) && v.Parity() > 0 {
		return v.startHealing(ctx)
	}
	known, state, err := v.recallAndRead(ctx)
	if err != nil {
		return nil, err
	}
	if opt.Writes != 0 {
		if err := v.checkSigning(ctx, known, state); err != nil {
			return nil, err
		}
	}
	return v.startAt(ctx, known, state, opt)
}

func (v *Vault) startAt(ctx context.Context, known lastseen.Vault, state *ledger.State, opt Needs) (*Job, error) {
	switch err := v.rollback(known, state); {
	case err == nil:
		v.RememberState(state.Rows, false)
	case v.Opt.AcceptRollback:
		v.AcceptState(state)
	case opt.Mends:
	case opt.Writes != 0:
		return nil, err
	case state.Begun:
		v.Opt.Warning(err)
	}
	v.RememberAlarms(state)
	return v.JobAt(ctx, state, opt)
}

func (v *Vault) AcceptState(state *ledger.State) {
	v.KnownSerial, v.strangeKeys = 0, ""
	v.RememberState(state.Rows, true)
}

func (v *Vault) JobAt(ctx context.Context, state *ledger.State, opt Needs) (*Job, error) {
	health, err := v.Ledger.Health(ctx, state, opt.Damage)
	if err == nil && len(health.Unreadable) > 0 {
		err = v.CheckRekeyed(ctx)
	}
	if err != nil {
		return nil, err
	}
	if opt.Uncached {
		return v.jobWith(state, health, v.Cache.Empty()), nil
	}
	return v.jobWith(state, health, v.Cache), nil
}

func (v *Vault) jobWith(state *ledger.State, health *ledger.Health, c *cache.Cache) *Job {
	j := &Job{Vault: v, State: state, Health: health, Cache: c}
	j.Pages = pagestore.NewSource(&packfile.Store{
		Backend: v.Store, Limiter: v.Limiter, Prefix: packfile.IndexPrefix,
		Blocks: v.Ledger.Blocks, Tables: v.Ledger.Blocks, Size: v.Tuning.PackSize / 4,
	}, j.Cache)
	parts := layout.Vault{
		Backend: v.Store, Limiter: v.Limiter, Ring: v.Keys.Ring, IndexBlocks: v.Ledger.Blocks, Judge: v.Ledger.Judge,
		Cache: j.Cache, Pages: j.Pages, Health: j.Health, Tuning: v.Tuning, Adopted: v.adopted,
	}
	if v.Layout() == Packs {
		j.Contents = packs.New(parts)
	} else {
		j.Contents = files.New(parts)
	}
	return j
}

func (j *Job) Close() {
	j.Contents.Close()
	if j.Pages.Close(); j.spare != nil {
		j.spare.Pages.Close()
	}
}

func (j *Job) Load(ctx context.Context, row *ledger.Row) (*manifest.Revision, error) {
	return j.Ledger.Load(ctx, j.Cache, row)
}

// LoadAll reads no revision of one listing twice.
func (j *Job) LoadAll(ctx context.Context, rows []*ledger.Row) ([]ledger.Loaded, error) {
	all, unread := make([]ledger.Loaded, len(rows)), []*ledger.Row(nil)
	for i, row := range rows {
		if known, ok := j.loaded.Load(row); ok {
			all[i] = known.(ledger.Loaded)
		} else {
			unread = append(unread, row)
		}
	}
	fresh, err := j.Ledger.LoadAll(ctx, j.Cache, unread)
	for i := range all {
		if all[i].Row != nil {
			continue
		}
		if all[i], fresh = fresh[0], fresh[1:]; all[i].Revision != nil {
			j.loaded.Store(rows[i], all[i])
		}
	}
	return all, err
}

// ListPacks returns the names of all packs, of the index and of contents.
func (j *Job) ListPacks(ctx context.Context) (map[string]bool, error) {
	names := map[string]bool{}
	for _, prefix := range []string{packfile.IndexPrefix, packfile.ContentPrefix} {
		for object, err := range j.Store.List(ctx, prefix) {
			if err != nil {
				return nil, err
			}
			names[object.Name] = true
		}
	}
	return names, nil
}

// ProvenPacks returns the marks of the content packs whose tables are proven, and whose author is wanted.
// It leaves archived packs where they are.
func (j *Job) ProvenPacks(ctx context.Context, wanted func(author uint32) bool) ([]proof.Mark, error) {
	if j.Layout() != Packs {
		return nil, nil
	}
	store := &packfile.Store{
		Backend: plain{Store: j.Store}, Limiter: j.Limiter, Prefix: packfile.ContentPrefix, Judge: j.Ledger.Judge,
		Blocks: crypt.NewBlocks(j.Keys.Ring, crypt.ContentBlock), Tables: j.Ledger.Blocks,
	}
	return store.Proven(ctx, wanted)
}

// Vanished returns the revisions that are gone without a word, but have left a trace:
// as another's parent, or as a hidden version in the bucket.
func (j *Job) Vanished(ctx context.Context) ([]*ledger.Row, error) {
	rows, err := j.Ledger.Hidden(ctx, j.State)
	if err != nil {
		return nil, err
	}
	loaded, err := j.LoadAll(ctx, j.State.Current())
	for _, l := range loaded {
		if l.Revision == nil {
			continue
		}
		parent := l.Revision.Parent
		if parent != "" && j.State.Row(parent) == nil && !slices.ContainsFunc(rows, func(r *ledger.Row) bool { return r.ID == parent }) {
			rows = append(rows, &ledger.Row{Folder: l.Folder, Origin: l.Origin, Sequence: l.Sequence - 1, ID: parent})
		}
	}
	if err != nil || len(rows) == 0 {
		return nil, err
	}
	// A listing can miss both a revision and the record of its forgetting, but not twice.
	now, err := j.Ledger.Read(ctx)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(j.State.Current(), func(r *ledger.Row) bool { return r.Stored && !now.Holds(r.ID) }) {
		return nil, ErrOvertaken
	}
	return slices.DeleteFunc(rows, func(r *ledger.Row) bool { return now.Row(r.ID) != nil }), nil
}
