package sync

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/pagestore"
)

// RepairOptions says what to heal from. With neither, the folders' origins on this machine
// are searched. This machine's cache is always tried for revisions and the index.
type RepairOptions struct {
	// From is a copy of the vault.
	From backend.Backend
	// Sources are directories to search for files with the right SHA-256, under any name.
	Sources []string
}

// RepairResult is what Repair healed, and what it could not.
type RepairResult struct {
	// Healed has a path for each stored version that is whole again.
	Healed []string
	// Revisions and IndexPages count what was put back of the index.
	Revisions, IndexPages int64
	Damage                []Damage
}

// Repair reads the whole vault and stores anew what is damaged, for old revisions too.
// What stays damaged is left on record, and comes with ErrDamaged.
func (v *Vault) Repair(ctx context.Context, opt RepairOptions) (RepairResult, error) {
	if err := v.mayChange(backend.Write); err != nil {
		return RepairResult{}, err
	}
	r := &repair{Vault: v, sources: opt.Sources}
	if err := v.warnOfRollback(ctx); err != nil {
		return r.result, err
	}
	if _, err := v.mendKeys(ctx); err != nil {
		return r.result, err
	}
	if opt.From != nil {
		if err := r.openCopy(ctx, opt.From); err != nil {
			return r.result, err
		}
		defer r.copy.close()
	}
	needs := jobOptions{writes: backend.Write, damage: true, uncached: true, mends: true}
	// Revisions come first and then their pages, since each says what else there should be.
	for _, step := range []func(context.Context, *hold) error{r.healRecords, r.healPages} {
		if err := v.holding(ctx, needs, step); err != nil {
			return r.result, err
		}
	}
	c, err := v.check(ctx, VerifyOptions{Data: 1, Record: true}, needs)
	if err != nil || len(c.result.Damage) == 0 {
		return r.result, err
	}
	err = v.holding(ctx, needs, func(ctx context.Context, h *hold) error { return r.healContents(ctx, h, c) })
	if err == nil {
		c, err = v.check(ctx, VerifyOptions{Record: true}, needs)
	}
	if err != nil {
		return r.result, err
	}
	slices.Sort(r.result.Healed)
	if r.result.Damage = c.result.Damage; len(c.result.Damage) > 0 {
		err = hint.With(hint.Errorf(ErrDamaged, "%s is still damaged in %s", v.opt.name(), count(len(c.result.Damage), "place")),
			"%s", cmp.Or(hint.Of(c.result.Damage[0].Err), "try --from with a copy of the vault, or --source with other copies of the files; the next backup stores again what still exists"))
	}
	return r.result, err
}

// holding runs step in a job of its own, under a lease.
func (v *Vault) holding(ctx context.Context, needs jobOptions, step func(context.Context, *hold) error) error {
	_, err := again(func() (struct{}, error) {
		j, err := v.start(ctx, needs)
		if err != nil {
			return struct{}{}, err
		}
		defer j.close()
		h := &hold{job: j, ctx: ctx}
		defer h.release()
		return struct{}{}, step(ctx, h)
	})
	return err
}

type repair struct {
	*Vault
	// copy reads another vault with this one's keys. It may be nil.
	copy    *job
	sources []string
	result  RepairResult
}

func (r *repair) openCopy(ctx context.Context, b backend.Backend) error {
	other, err := newVault(ctx, b, Options{})
	if err != nil {
		return err
	}
	switch keys, err := keystore.TakeSurvey(ctx, other.store); {
	case err != nil:
		return err
	case keys.ID() == "" && keys.Stored.Missing():
		return hint.Errorf(ErrNoVault, "there is no vault to repair from")
	case keys.ID() != "" && keys.ID() != r.ID():
		return errors.New("the vault to repair from is a different vault, not a copy of this one")
	}
	other.use(r.keys)
	state, err := other.ledger.Read(ctx)
	if err == nil {
		r.copy, err = other.jobAt(ctx, state, jobOptions{uncached: true})
	}
	return err
}

// healRecords puts back revisions, and the small objects beside them.
func (r *repair) healRecords(ctx context.Context, h *hold) error {
	j := h.job
	rows, err := r.wantedRows(ctx, j)
	if err != nil {
		return err
	}
	loaded, err := j.loadAll(ctx, rows)
	if err != nil {
		return err
	}
	for _, l := range loaded {
		if l.Damage == nil {
			continue
		}
		if err := r.healRevision(ctx, h, l.Row); err != nil {
			return err
		}
	}
	if filler, err := objectio.All(ctx, r.store, reserveName, reserveSize); objectio.IsDamage(err) || err == nil && !slices.Equal(filler, r.reserve()) {
		if err := r.putReserve(ctx); err != nil && !errors.Is(err, backend.ErrFull) {
			return err
		}
	}
	return nil
}

// wantedRows returns the revisions that the vault should have. The copy may show some of
// which no trace is left here.
func (r *repair) wantedRows(ctx context.Context, j *job) ([]*ledger.Row, error) {
	vanished, err := j.vanished(ctx)
	if err != nil {
		return nil, err
	}
	rows := j.state.Current()
	if r.copy == nil {
		return append(rows, vanished...), nil
	}
	for _, row := range r.copy.state.Current() {
		i := slices.IndexFunc(vanished, func(v *ledger.Row) bool { return v.ID == row.ID })
		if i >= 0 {
			vanished = slices.Delete(vanished, i, i+1)
		}
		own := j.state.Folder(row.Folder)
		beforeRestart := len(own) > 0 && own[0].Sequence >= restartSequence && row.Sequence < restartSequence
		lost := i >= 0 || !j.state.Begun || beforeRestart || row.Sequence >= j.state.LastSequence(row.Folder)
		if j.state.Row(row.ID) == nil && row.Stored && lost {
			rows = append(rows, &ledger.Row{Folder: row.Folder, Origin: row.Origin, Sequence: row.Sequence, ID: row.ID})
		}
	}
	return append(rows, vanished...), nil
}

func (r *repair) healRevision(ctx context.Context, h *hold, row *ledger.Row) (err error) {
	rev := r.ledger.Cached(r.cache, row)
	if rev == nil && r.copy != nil && r.copy.state.Holds(row.ID) {
		if rev, err = r.copy.load(ctx, r.copy.state.Row(row.ID)); err != nil && !objectio.IsDamage(err) {
			return err
		}
	}
	if rev == nil {
		return nil
	}
	if err := h.need(ctx); err != nil {
		return err
	}
	// Its parent may have been forgotten in the copy, and the proof of that must come along.
	if r.copy != nil && h.state.Row(rev.Parent) == nil {
		if parent := r.copy.state.Row(rev.Parent); parent != nil && !parent.Stored && parent.Forgotten {
			if _, err := r.ledger.Forget(ctx, []*ledger.Row{{Folder: parent.Folder, Origin: parent.Origin, Sequence: parent.Sequence, ID: parent.ID}}); err != nil {
				return err
			}
		}
	}
	r.result.Revisions++
	_, err = r.ledger.Commit(ctx, r.cache, rev)
	return err
}

// healPages walks every revision, and stores again each page that only a donor has.
func (r *repair) healPages(ctx context.Context, h *hold) error {
	cached, err := r.jobAt(ctx, h.job.state, jobOptions{})
	if err != nil {
		return err
	}
	defer cached.close()
	source := &healingSource{Source: h.job.pages, donors: []manifest.Source{cached.pages}, sink: h.newSink(), healed: map[manifest.ID]bool{}}
	if r.copy != nil {
		source.donors = append(source.donors, r.copy.pages)
	}
	all := walk{
		source: source, times: 1,
		lost: func(*manifest.Revision, *manifest.LostError) error { return nil }, // The check that follows reports it.
		page: func(ref manifest.Ref, isList bool) error {
			if isList {
				if _, err := source.Load(ctx, ref, nil); !objectio.IsDamage(err) {
					return err
				}
			}
			return nil
		},
	}
	loaded, err := h.job.loadAll(ctx, h.job.state.Current())
	for i := 0; err == nil && i < len(loaded); i++ {
		if loaded[i].Damage == nil {
			err = all.revision(ctx, loaded[i].Revision)
		}
	}
	r.result.IndexPages += int64(len(source.healed))
	return cmp.Or(err, source.sink.Close(), r.store.Flush(ctx))
}

// healingSource stores a damaged page again as it reads it from a donor. The page keeps
// its id, by which the catalog finds the new copy.
type healingSource struct {
	manifest.Source
	donors []manifest.Source
	sink   *pagestore.Sink
	healed map[manifest.ID]bool
}

func (s *healingSource) Load(ctx context.Context, ref manifest.Ref, ahead []manifest.Ref) ([]byte, error) {
	page, damage := s.Source.Load(ctx, ref, ahead)
	if !objectio.IsDamage(damage) {
		return page, damage
	}
	for _, donor := range s.donors {
		page, err := donor.Load(ctx, ref, ahead)
		if objectio.IsDamage(err) {
			continue
		}
		if err == nil {
			s.healed[ref.ID] = true
			_, err = s.sink.Store(ctx, page)
		}
		if err != nil {
			return nil, fmt.Errorf("healing the index: %w", err)
		}
		return page, nil
	}
	return nil, damage
}
