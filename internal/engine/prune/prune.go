// Package prune decides what no revision uses. Package deletion removes it.
package prune

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/deletion"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/retrieval"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// maxWaste is the share of unused bytes that may stay in packs, to save rewriting them.
const maxWaste = 0.05

// Options is explained by sync.PruneOptions.
type Options struct {
	DryRun    bool
	Repacking func(packs, bytes int64)
	Thorough  bool
	Wait      bool
	Tier      string
}

// Run deletes what no revision uses. It is safe beside backups and other prunes, and works
// on a vault that is full. It deletes nothing unless every revision is accounted for.
func Run(ctx context.Context, v *session.Vault, opt Options) (total deletion.Freed, err error) {
	if err := cmp.Or(v.NeedFull("prune"), retrieval.Options{Tier: opt.Tier}.Check()); err != nil {
		return total, err
	}
	var round deletion.Result
	for more, learnt, retrieved := true, false, false; more && err == nil; {
		round, err = runRound(ctx, v, opt)
		total, more = sum(total, round.Freed), round.Partial && round.ObjectsDeleted > 0 || round.Learnt && !learnt
		if learnt = learnt || round.Learnt; !more && !retrieved && err == nil {
			more, err = learnUnknown(ctx, v, round.UnknownPacks, opt)
			retrieved = true
		}
	}
	return total, err
}

func runRound(ctx context.Context, v *session.Vault, opt Options) (deletion.Result, error) {
	if opt.DryRun {
		return session.WithView(ctx, v, session.Needs{}, func(w *session.View) (deletion.Result, error) { return estimate(ctx, w, nil, opt) })
	}
	return session.WithView(ctx, v, session.Needs{Writes: backend.Write | backend.Remove}, func(w *session.View) (deletion.Result, error) {
		unused, err := plan(ctx, w, w.State.Current(), opt)
		if err != nil {
			return deletion.Result{}, err
		}
		unused.Repacking = opt.Repacking
		return deletion.Apply(ctx, w, deletion.Plan{Unused: unused})
	})
}

// sum adds a round to those before it. What waits or is locked, the last round knows best.
func sum(before, round deletion.Freed) deletion.Freed {
	round.ObjectsDeleted += before.ObjectsDeleted
	round.BytesFreed += before.BytesFreed
	round.PacksRewritten += before.PacksRewritten
	round.BytesDownloaded += before.BytesDownloaded
	round.Leftovers += before.Leftovers
	return round
}

// Estimate returns what a prune would free if some revisions were forgotten first.
func Estimate(ctx context.Context, w *session.View, forgotten []*ledger.Row) (deletion.Freed, error) {
	result, err := estimate(ctx, w, forgotten, Options{DryRun: true})
	return result.Freed, err
}

func estimate(ctx context.Context, w *session.View, forgotten []*ledger.Row, opt Options) (deletion.Result, error) {
	going := map[*ledger.Row]bool{}
	for _, row := range forgotten {
		going[row] = true
	}
	unused, err := plan(ctx, w, slices.DeleteFunc(w.State.Current(), func(r *ledger.Row) bool { return going[r] }), opt)
	if err != nil {
		return deletion.Result{}, err
	}
	return deletion.Estimate(ctx, w, unused, forgotten)
}

// plan returns what the given revisions do not use, but for what a running backup may have written.
func plan(ctx context.Context, w *session.View, kept []*ledger.Row, opt Options) (_ *deletion.Unused, err error) {
	u := new(deletion.Unused)
	if u.Earlier, err = w.Condemnations(ctx, w.State); errors.Is(err, report.ErrDamaged) {
		return nil, report.ErrOvertaken // Another prune has just lifted one.
	} else if err != nil {
		return nil, err
	}
	if u.Marks, err = usage.Of(ctx, w, kept); err != nil {
		return nil, err
	}
	if u.Blind, err = missesARecord(ctx, w, u.Earlier); err != nil {
		return nil, err
	}
	running, err := deletion.LiveLeases(ctx, w, w.State, !opt.DryRun)
	if err != nil {
		return nil, err
	}
	stays := &stays{view: w, byClass: map[string]time.Duration{}}
	condemned, lingering := ledger.CondemnedBy(u.Earlier), int64(0)
	policy := packfile.Policy{
		Running:   func(o backend.Object) bool { return ledger.MayBeTheirs(running, o) },
		Condemned: condemned.Has,
		Blind:     u.Blind,
		MaxWaste:  maxWaste,
		Tidy:      len(u.Earlier) == 0 && deletionsSucceed(ctx, w),
		Deferred: func(o packfile.Waste) {
			u.Postponed.Objects, u.Postponed.Bytes = u.Postponed.Objects+1, u.Postponed.Bytes+o.Size
		},
		TooEarly: func(o packfile.Waste) bool {
			unpaid := stays.unpaid(ctx, o.Object)
			if unpaid && o.Keep == 0 {
				u.Young.Objects, u.Young.Bytes = u.Young.Objects+1, u.Young.Bytes+o.Size
			}
			if unpaid {
				lingering++
			}
			return unpaid
		},
		Held: func(name string, holdsUnused bool) {
			if condemned.Has(name) {
				u.Held = append(u.Held, name)
			}
			if holdsUnused {
				lingering++
			}
		},
	}
	if opt.Thorough {
		policy.MaxWaste = 0
	}
	for _, space := range u.Marks.Spaces() {
		waste, err := space.Plan(ctx, policy)
		if u.Waste = append(u.Waste, waste...); err != nil {
			return nil, err
		}
	}
	planned := len(u.Waste)
	err = cmp.Or(stays.err, spareParity(ctx, w, u, policy.Condemned))
	if lingering += int64(planned - len(u.Waste)); opt.Thorough && lingering > 0 {
		w.Report.Warnf("what no revision uses stays in %s, because of their storage class or of archived objects that rest on them", human.Count(lingering, "object"))
	}
	return u, err
}

// missesARecord reports whether the record of another prune is unreadable, or the bucket shows one that the view lacks, as it does
// one that someone has hidden. It comes after the packs are listed, because a prune writes its record before any pack.
func missesARecord(ctx context.Context, w *session.View, earlier []*ledger.Condemnation) (bool, error) {
	if slices.ContainsFunc(earlier, func(c *ledger.Condemnation) bool { return c.Damage != nil }) {
		return true, nil
	}
	b, versioned := backend.As[bucket.Versioned](w.Store)
	if !versioned {
		return false, nil
	}
	for v, err := range b.Versions(ctx, object.CondemnationPrefix) {
		if errors.Is(err, backend.ErrDenied) || errors.Is(err, errors.ErrUnsupported) {
			break
		}
		if err != nil || object.KindOf(v.Name) == object.Condemnation && !w.State.Listed(object.Parse(v.Name)) {
			return err == nil, err
		}
	}
	return false, nil
}

// deletionsSucceed is false if anything shows that objects may be locked, or that deletions are refused.
// Merging packs would then only add copies.
func deletionsSucceed(ctx context.Context, w *session.View) bool {
	if locker, ok := backend.As[bucket.Locker](w.Store); ok {
		if _, err := locker.LocksForCompliance(ctx); err == nil {
			return false
		}
	}
	return !slices.ContainsFunc(w.State.Rows, func(r *ledger.Row) bool { return r.Stored && r.Forgotten }) &&
		!slices.ContainsFunc(slices.Collect(maps.Values(w.State.Leases)), func(l *ledger.LeaseInfo) bool { return l.Ended })
}
