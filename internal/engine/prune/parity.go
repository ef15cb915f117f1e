package prune

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// checkSpares refuses to go on while a revision, a pin or a repair is known only by its spare.
func checkSpares(ctx context.Context, j *session.Job) error {
	if j.Parity() == 0 {
		return nil
	}
	lost, err := j.Keeper().Lost(ctx)
	for _, name := range lost {
		if strings.HasPrefix(name, ledger.Prefix) && ledger.Phase(name) < 2 {
			return hint.With(hint.Errorf(session.ErrDamaged, "nothing is pruned, because %s is lost", name), "put it back from its spare with: quire repair %s", j.Opt.Argument())
		}
	}
	return err
}

// keepParity takes the objects that are going out of their groups, and returns those that must
// stay because that could not be done. With none going, it brings all cover up to date.
func (p *round) keepParity(ctx context.Context, policy parity.Policy) (outcome parity.Outcome, err error) {
	if p.Parity() == 0 {
		return outcome, nil
	}
	// It builds on objects as a backup does, so another prune must know of it.
	var h *session.Hold
	err = p.WithRoom(ctx, func() error {
		h = &session.Hold{Job: p.Job, Ctx: ctx}
		return h.Need(ctx)
	})
	defer h.Release()
	if err != nil {
		return outcome, err
	}
	if !p.undisturbed(h.State) {
		return parity.Outcome{Staying: policy.Going, Why: errors.New("another prune or a repair is at work")}, nil
	}
	// What a revision that was not marked uses is unknown, so then nothing counts as dead.
	known := false
	policy.Drop, policy.Running = true, func() (func(backend.Object) bool, error) {
		now, theirs, err := h.Others(ctx)
		known = err == nil && !slices.ContainsFunc(now.Current(), func(r *ledger.Row) bool { return !p.marks.revisions[r.ID] })
		return theirs, err
	}
	policy.Dead = func(names map[string]bool) (map[string]bool, error) {
		// No revision says which pack a piece has moved to, so a lost pack is dead only if nothing is lacking.
		if !known || !p.marks.index.Whole() || p.Layout() == session.Packs && !p.marks.collector.Whole() {
			return nil, nil
		}
		needed, err := p.marks.collector.Needed(ctx, names)
		dead := maps.Clone(names)
		maps.DeleteFunc(dead, func(name string, _ bool) bool { return needed[name] })
		return dead, err
	}
	k := p.Keeper()
	if policy.Going == nil {
		if err := k.KeepSpares(ctx, policy); err != nil && !errors.Is(err, backend.ErrFull) {
			return outcome, err
		}
	}
	before := p.Store.Uploaded.Load()
	keep := func() (err error) {
		outcome, err = k.Keep(ctx, policy)
		p.result.BytesFreed += outcome.Freed
		return cmp.Or(err, outcome.Why)
	}
	if policy.Going != nil {
		err = p.WithRoom(ctx, keep)
	} else if err = keep(); err == nil {
		err = k.Finish(ctx, nil)
	}
	if p.result.BytesFreed -= p.Store.Uploaded.Load() - before; errors.Is(err, outcome.Why) {
		err = nil
	}
	return outcome, err
}

// regroup is the last step of a prune, and fails it for no want of room.
func (p *round) regroup(ctx context.Context) error {
	outcome, err := p.keepParity(ctx, parity.Policy{Regroup: true})
	if p.result.BytesFreed = max(p.result.BytesFreed, 0); errors.Is(err, backend.ErrFull) {
		outcome.Why, err = err, nil
	}
	if outcome.Why != nil && !errors.Is(outcome.Why, backend.ErrArchived) {
		p.Opt.Warnf("the parity could not be brought up to date: %w", outcome.Why)
	}
	return err
}

// withoutParity returns those of going on which no other object's cover rests any more.
// Unless last is set, more packs are about to be rewritten.
func (d *deletion) withoutParity(ctx context.Context, going []*doom, last bool) ([]*doom, error) {
	policy := parity.Policy{Going: map[string]bool{}}
	for _, o := range going {
		if parity.IsContents(o.Name) {
			policy.Going[o.Name] = true
		}
	}
	if len(policy.Going) == 0 {
		return going, nil
	}
	if !last {
		policy.Later = func(name string) bool { return d.needed[name] }
	}
	outcome, err := d.keepParity(ctx, policy)
	if last && len(outcome.Staying) > 0 && outcome.Why != nil {
		kept := fmt.Errorf("%s not in use, but kept, since the parity of others rests on them: %w", human.Count(len(outcome.Staying), "object"), outcome.Why)
		if errors.Is(outcome.Why, backend.ErrFull) {
			kept = hint.With(kept, "free 50 MiB and prune again; or turn parity off for the prune, with: quire parity %s 0", d.Opt.Argument())
		} else if errors.Is(outcome.Why, session.ErrDamaged) {
			kept = hint.With(kept, "run: quire repair %s", d.Opt.Argument())
		}
		d.Opt.Warning(kept)
	}
	return slices.DeleteFunc(going, func(o *doom) bool { return outcome.Staying[o.Name] }), err
}
