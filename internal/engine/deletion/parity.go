package deletion

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// ReplacingParity returns the policy of a job that holds a lease, and may delete the parity that nothing rests on any more.
// Package parity stores a new group before it asks for the old one to go.
func ReplacingParity(ctx context.Context, l *session.Lease) parity.Policy {
	a := &applying{view: l.View, Result: Result{Refused: map[string]error{}}}
	return parity.Policy{
		Condemned: l.Condemned,
		Running: func() (func(backend.Object) bool, error) {
			_, theirs, err := l.Others(ctx)
			return theirs, err
		},
		Forgotten: func(name object.RevisionName) bool {
			row := l.State.Row(name)
			return row != nil && row.Forgotten
		},
		Remove: func(ctx context.Context, names []string) (map[string]error, error) {
			for _, name := range names {
				if n := object.Parse(name); !n.IsSpare && !n.Kind.IsParity() {
					return nil, fmt.Errorf("%s is not parity", name)
				}
			}
			return a.remove(ctx, names)
		},
	}
}

func (a *applying) clearParity(ctx context.Context, keepGroups bool) error {
	names, err := a.view.Store.Keeper().All(ctx)
	names = slices.DeleteFunc(names, func(name string) bool { return keepGroups && !object.Parse(name).Kind.InLog() })
	if err = cmp.Or(err, a.view.CheckGivenParity(ctx)); err == nil {
		_, err = a.remove(ctx, names)
	}
	return err
}

var errBusy = errors.New("another prune or a repair is at work")

// withParityPolicy runs keep under a lease, since it builds on objects as a backup does and another prune must know of that.
func (p *pruning) withParityPolicy(ctx context.Context, keep func(*parity.Keeper, parity.Policy) error) error {
	w := p.view
	l, err := session.TakeLeaseWithRoom(ctx, w)
	if err != nil {
		return err
	}
	defer l.Release()
	if !p.undisturbed(l.State) {
		return errBusy
	}
	// What a revision that was not marked uses is unknown, so then nothing counts as dead.
	// Nor does it beside a backup, which may be carrying a lost object over from a revision that has been forgotten.
	policy, known := ReplacingParity(ctx, l), false
	policy.Running = func() (func(backend.Object) bool, error) {
		now, theirs, err := l.Others(ctx)
		known = err == nil && p.Marks.HasAll(now) && len(p.live) == 0
		return theirs, err
	}
	policy.Dead = func(names map[string]bool) (map[string]bool, error) {
		// No revision says which pack a piece has moved to, so a lost pack is dead only if nothing is lacking.
		if !known {
			return nil, nil
		}
		if err := p.Marks.ReadDoubtful(ctx, names); err != nil {
			return nil, err
		}
		for name := range names {
			if object.KindOf(name).IsPack() && !p.Marks.SpaceOf(name).Whole() {
				return nil, nil
			}
		}
		needed, err := p.Marks.Needed(ctx, names, nil)
		dead := maps.Clone(names)
		// A revision that is set aside may need one that is lost. One that the recovery has hidden is still in the bucket.
		maps.DeleteFunc(dead, func(name string, _ bool) bool {
			return needed[name] || p.clearance.KeepsAll() && !p.clearance.SetAside(name)
		})
		return dead, err
	}
	before := w.Store.Traffic().BytesUploaded
	defer func() { p.BytesFreed -= w.Store.Traffic().BytesUploaded - before }()
	return keep(w.Store.Keeper(), policy)
}

// regroup brings all cover up to date. It is the last step of a prune, and fails it for no want of room.
func (p *pruning) regroup(ctx context.Context) error {
	if !p.view.Store.HasParity() {
		return nil
	}
	var outcome parity.Outcome
	err := p.withParityPolicy(ctx, func(k *parity.Keeper, policy parity.Policy) (err error) {
		policy.Regroup = true
		if err := k.KeepSpares(ctx, policy); err != nil && !errors.Is(err, backend.ErrFull) {
			return err
		}
		if outcome, err = k.Keep(ctx, policy); err != nil || outcome.Why != nil {
			return err
		}
		return k.Finish(ctx, nil)
	})
	if p.BytesFreed = max(p.BytesFreed+outcome.Freed, 0); errors.Is(err, backend.ErrFull) || errors.Is(err, errBusy) {
		outcome.Why, err = err, nil
	}
	if errors.Is(outcome.Why, backend.ErrFull) {
		outcome.Why = p.noRoom(outcome.Why, 0)
	}
	if outcome.Why != nil && !errors.Is(outcome.Why, backend.ErrArchived) {
		p.view.Report.Warnf("the parity could not be brought up to date: %w", outcome.Why)
	}
	return err
}

// spareStandIns comes before index packs go with their spares. One that stands in for them may be from a run that died before it wrote its own.
// With no room for that, it returns going without them, so that the contents still make room for the next prune.
func (r *removal) spareStandIns(ctx context.Context, going []*packfile.Waste) ([]*packfile.Waste, error) {
	isIndex := func(o *packfile.Waste) bool { return object.KindOf(o.Name) == object.IndexPack }
	if !r.view.Store.HasParity() || !slices.ContainsFunc(going, isIndex) {
		return going, nil
	}
	stays := func(name string) bool { return object.KindOf(name) == object.IndexPack && !r.condemned.Has(name) }
	err := r.view.Store.WithRoom(ctx, func() error { return r.view.Store.Keeper().KeepSpares(ctx, parity.Policy{Only: stays}) })
	if errors.Is(err, backend.ErrFull) {
		return slices.DeleteFunc(going, isIndex), nil
	}
	return going, err
}

// leaveGroups takes objects out of their groups, and returns those on which no other object's cover rests any more.
// Unless last is set, more packs are about to be rewritten.
func (r *removal) leaveGroups(ctx context.Context, going []*packfile.Waste, last bool) ([]*packfile.Waste, error) {
	contents := map[string]bool{}
	for _, o := range going {
		if r.view.Store.HasParity() && object.KindOf(o.Name).IsContents() {
			contents[o.Name] = true
		}
	}
	if len(contents) == 0 {
		return going, nil
	}
	outcome := parity.Outcome{Staying: contents}
	err := r.withParityPolicy(ctx, func(k *parity.Keeper, policy parity.Policy) error {
		if policy.Going = contents; !last {
			policy.Later = func(name string) bool { return r.needed[name] }
		}
		return r.view.Store.WithRoom(ctx, func() (err error) {
			outcome, err = k.Keep(ctx, policy)
			r.BytesFreed += outcome.Freed
			return cmp.Or(err, outcome.Why)
		})
	})
	if errors.Is(err, errBusy) || outcome.Why != nil && errors.Is(err, outcome.Why) {
		outcome.Why, err = err, nil
	}
	if last && len(outcome.Staying) > 0 && outcome.Why != nil {
		r.explainStaying(outcome)
	}
	return slices.DeleteFunc(going, func(o *packfile.Waste) bool { return outcome.Staying[o.Name] }), err
}

func (r *removal) explainStaying(outcome parity.Outcome) {
	kept := fmt.Errorf("%s not in use, but kept, since the parity of others rests on them: %w", human.Count(len(outcome.Staying), "object"), outcome.Why)
	if errors.Is(outcome.Why, backend.ErrFull) {
		kept = r.noRoom(kept, 0)
	} else if errors.Is(outcome.Why, report.ErrDamaged) {
		kept = r.view.Report.With(kept, report.Repair)
	}
	if r.view.Report.Warn(kept); !errors.Is(outcome.Why, errBusy) {
		r.supporting = outcome.Staying
	}
}
