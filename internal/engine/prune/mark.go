package sync

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// maxWaste is the share of unused bytes that may stay in packs, to save rewriting them.
const maxWaste = 0.05

// marks is all that a set of revisions uses.
type marks struct {
	*job
	index     *packfile.Collector
	collector layout.Collector
	walk      walk
	// revisions has those that were marked, and parents those that they name.
	revisions, parents map[string]bool
	usedPages          map[manifest.ID]bool
}

func (j *job) newMarks(ctx context.Context) (_ *marks, err error) {
	m := &marks{job: j, revisions: map[string]bool{}, parents: map[string]bool{}, usedPages: map[manifest.ID]bool{}}
	if m.index, err = j.pages.NewCollector(ctx, j.health.Blocks); err != nil {
		return nil, err
	}
	if m.collector, err = j.contents.NewCollector(ctx); err != nil {
		return nil, err
	}
	m.walk = walk{
		source: j.pages, times: 1,
		page: func(ref manifest.Ref, _ bool) error {
			m.index.Mark(ref)
			m.usedPages[ref.ID] = true
			return nil
		},
		file: func(rev *manifest.Revision, e *manifest.Entry) error {
			return m.collector.Mark(ctx, string(rev.Folder), e, nil)
		},
	}
	return m, nil
}

func (m *marks) spaces() []layout.Space { return []layout.Space{m.index, m.collector} }

// mark adds the revisions that are new to it. It fails if any cannot be read whole, since
// what that uses is then unknown.
func (m *marks) mark(ctx context.Context, rows []*ledger.Row) error {
	loaded, err := m.loadAll(ctx, slices.DeleteFunc(slices.Clone(rows), func(r *ledger.Row) bool { return m.revisions[r.ID] }))
	if err != nil {
		return err
	}
	for _, l := range loaded {
		if err = l.Damage; err == nil {
			m.revisions[l.ID], m.parents[l.Revision.Parent] = true, true
			err = m.walk.revision(ctx, l.Revision)
		}
		if objectio.IsDamage(err) {
			return m.unproven(ctx, l.ID, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// unproven stops a prune at a revision that it cannot account for, unless that is only
// because someone has just forgotten it.
func (j *job) unproven(ctx context.Context, id string, why error) error {
	now, err := j.ledger.Read(ctx)
	if err = cmp.Or(err, j.checkRekeyed(ctx)); err != nil {
		return err
	}
	switch row := now.Row(id); {
	case row != nil && row.Forgotten && !row.Stored, row == nil && !errors.Is(why, ledger.ErrLost):
		return errOvertaken // Another prune may have cleared away even the record of that.
	case row != nil && !row.Confirmed:
		return hint.With(fmt.Errorf("nothing is pruned, because revision %s is incomplete, and its backup has not ended: %w", id, why),
			"prune again later; if that backup was stopped, run: quire forget %s %s", j.opt.argument(), id)
	}
	return hint.With(fmt.Errorf("nothing is pruned, because what revision %s uses is unknown: %w", id, why),
		"heal it with quire repair or quire recover, or accept its loss with: quire forget %s %s", j.opt.argument(), id)
}

// vanished returns the revisions that are gone without a word, but have left a trace:
// as another's parent, or as a hidden version in the bucket.
func (j *job) vanished(ctx context.Context) ([]*ledger.Row, error) {
	rows, err := j.ledger.Hidden(ctx, j.state)
	if err != nil {
		return nil, err
	}
	loaded, err := j.loadAll(ctx, j.state.Current())
	for _, l := range loaded {
		if l.Revision == nil {
			continue
		}
		parent := l.Revision.Parent
		if parent != "" && j.state.Row(parent) == nil && !slices.ContainsFunc(rows, func(r *ledger.Row) bool { return r.ID == parent }) {
			rows = append(rows, &ledger.Row{Folder: l.Folder, Origin: l.Origin, Sequence: l.Sequence - 1, ID: parent})
		}
	}
	if err != nil || len(rows) == 0 {
		return nil, err
	}
	// A listing can miss both a revision and the record of its forgetting, but not twice.
	now, err := j.ledger.Read(ctx)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(j.state.Current(), func(r *ledger.Row) bool { return r.Stored && !now.Holds(r.ID) }) {
		return nil, errOvertaken
	}
	return slices.DeleteFunc(rows, func(r *ledger.Row) bool { return now.Row(r.ID) != nil }), nil
}

// checkProof fails unless every revision that there ever was is present or was forgotten.
func (j *job) checkProof(ctx context.Context, accepted []*ledger.Row) error {
	if !j.state.Begun {
		return j.lostLedger()
	}
	for name, why := range j.health.Unreadable {
		if slices.Contains(j.state.Replacements, name) {
			return hint.With(fmt.Errorf("nothing is pruned, because the record of a repair is unreadable: %w", why), "run: quire repair %s", j.opt.argument())
		}
	}
	vanished, err := j.vanished(ctx)
	for _, row := range vanished {
		if !slices.ContainsFunc(accepted, func(r *ledger.Row) bool { return r.ID == row.ID }) {
			return j.unproven(ctx, row.ID, ledger.ErrLost)
		}
	}
	return err
}

// doom is an object that a prune means to remove.
type doom struct {
	packfile.Waste
	space layout.Space
}

func (m *marks) plan(ctx context.Context, policy packfile.Policy) (plan []doom, err error) {
	policy.MaxWaste = maxWaste
	for _, space := range m.spaces() {
		waste, err := space.Plan(ctx, policy)
		if err != nil {
			return nil, err
		}
		for _, w := range waste {
			plan = append(plan, doom{w, space})
		}
	}
	return plan, nil
}

// wouldFree returns what a prune would free if some revisions were forgotten.
func (j *job) wouldFree(ctx context.Context, forgotten []*ledger.Row) (int64, error) {
	p := &prune{job: j, dryRun: true, forgotten: forgotten}
	err := p.run(ctx)
	if errors.Is(err, ErrDamaged) {
		j.opt.warn(err)
		return 0, nil
	}
	return p.result.BytesFreed, err
}
