package prune

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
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
	*session.Job
	index     *packfile.Collector
	collector layout.Collector
	walk      session.Walk
	// revisions has those that were marked, and parents those that they name.
	revisions, parents map[string]bool
	usedPages          map[manifest.ID]bool
}

func newMarks(ctx context.Context, j *session.Job) (_ *marks, err error) {
	m := &marks{Job: j, revisions: map[string]bool{}, parents: map[string]bool{}, usedPages: map[manifest.ID]bool{}}
	if m.index, err = j.Pages.NewCollector(ctx, j.Health.Blocks); err != nil {
		return nil, err
	}
	if m.collector, err = j.Contents.NewCollector(ctx); err != nil {
		return nil, err
	}
	m.walk = session.Walk{
		Source: j.Pages, Times: 1,
		Page: func(ref manifest.Ref, _ bool) error {
			m.index.Mark(ref)
			m.usedPages[ref.ID] = true
			return nil
		},
		File: func(rev *manifest.Revision, e *manifest.Entry) error {
			return m.collector.Mark(ctx, string(rev.Folder), e)
		},
	}
	return m, nil
}

func (m *marks) spaces() []layout.Space { return []layout.Space{m.index, m.collector} }

// mark adds the revisions that are new to it. It fails if any cannot be read whole, since
// what that uses is then unknown.
func (m *marks) mark(ctx context.Context, rows []*ledger.Row) error {
	loaded, err := m.LoadAll(ctx, slices.DeleteFunc(slices.Clone(rows), func(r *ledger.Row) bool { return m.revisions[r.ID] }))
	if err != nil {
		return err
	}
	for _, l := range loaded {
		if err = l.Damage; err == nil {
			m.revisions[l.ID], m.parents[l.Revision.Parent] = true, true
			err = m.walk.Revision(ctx, l.Revision)
		}
		if objectio.IsDamage(err) {
			return unproven(ctx, m.Job, l.ID, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// markNewestFirst is the first marking, which tells the spaces what a restore is most likely to want.
func (m *marks) markNewestFirst(ctx context.Context, rows []*ledger.Row) error {
	var newest []*ledger.Row
	for i, row := range rows {
		if i+1 == len(rows) || rows[i+1].Folder != row.Folder {
			newest = append(newest, row)
		}
	}
	if err := m.mark(ctx, newest); err != nil {
		return err
	}
	for _, space := range m.spaces() {
		space.Favour()
	}
	return m.mark(ctx, rows)
}

// unproven stops a prune at a revision that it cannot account for, unless that is only
// because someone has just forgotten it.
func unproven(ctx context.Context, j *session.Job, id string, why error) error {
	now, err := j.Ledger.Read(ctx)
	if err = cmp.Or(err, j.CheckRekeyed(ctx)); err != nil {
		return err
	}
	switch row := now.Row(id); {
	case row != nil && row.Forgotten && !row.Stored, row == nil && !errors.Is(why, ledger.ErrLost):
		return session.ErrOvertaken // Another prune may have cleared away even the record of that.
	case errors.Is(why, ledger.ErrUnproven):
		return hint.With(fmt.Errorf("nothing is pruned, because revision %s may stand in for another: %w", id, why), "%s", j.VouchAdvice(id))
	case errors.Is(why, ledger.ErrLost) && now.DoubtsForgetting(id):
		return hint.With(fmt.Errorf("nothing is pruned, because it is not proven who forgot revision %s: %w", id, why), "%s", j.VouchForAllAdvice())
	case row != nil && !row.Confirmed:
		return hint.With(fmt.Errorf("nothing is pruned, because revision %s is incomplete, and its backup has not ended: %w", id, why),
			"prune again later; if that backup was stopped, run: quire forget %s %s", j.Opt.Argument(), id)
	}
	return hint.With(fmt.Errorf("nothing is pruned, because what revision %s uses is unknown: %w", id, why),
		"heal it with quire repair or quire recover, or accept its loss with: quire forget %s %s", j.Opt.Argument(), id)
}

// checkProof fails unless every revision that there ever was is present or was forgotten.
func checkProof(ctx context.Context, j *session.Job, accepted []*ledger.Row) error {
	if !j.State.Begun {
		return j.LostLedger()
	}
	for name, why := range j.Health.Unreadable {
		if slices.Contains(j.State.Replacements, name) {
			advice := "run: quire repair " + j.Opt.Argument()
			if errors.Is(why, ledger.ErrUnproven) {
				advice = j.VouchForAllAdvice() + "; if not, " + advice
			}
			return hint.With(fmt.Errorf("nothing is pruned, because the record of a repair is unreadable: %w", why), "%s", advice)
		}
	}
	if err := checkSpares(ctx, j); err != nil {
		return err
	}
	vanished, err := j.Vanished(ctx)
	for _, row := range vanished {
		if !slices.ContainsFunc(accepted, func(r *ledger.Row) bool { return r.ID == row.ID }) {
			return unproven(ctx, j, row.ID, ledger.ErrLost)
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

// WouldFree returns what a prune would free if some revisions were forgotten.
func WouldFree(ctx context.Context, j *session.Job, forgotten []*ledger.Row) (int64, error) {
	p := &round{Job: j, dryRun: true, forgotten: forgotten}
	err := p.run(ctx)
	if errors.Is(err, session.ErrDamaged) {
		j.Opt.Warning(err)
		return 0, nil
	}
	return p.result.BytesFreed, err
}
