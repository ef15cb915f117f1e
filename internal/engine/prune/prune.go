// Package prune frees what no revision uses. mark.go decides what to delete, and delete.go does it.
package prune

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// Options is explained by sync.PruneOptions.
type Options struct {
	DryRun    bool
	Repacking func(packs, bytes int64)
}

// Result is explained by sync.PruneResult.
type Result struct {
	ObjectsDeleted, BytesFreed      int64
	PacksRewritten, BytesDownloaded int64
	BytesWaiting                    int64
	ObjectsLocked, BytesLocked      int64
	Leftovers                       int64
}

// Run deletes what no revision uses. It is safe beside backups and other prunes, and works
// on a vault that is full. It deletes nothing unless every revision is accounted for.
func Run(ctx context.Context, v *session.Vault, opt Options) (Result, error) {
	if err := v.NeedFull("prune"); err != nil {
		return Result{}, err
	}
	needs := session.Needs{Writes: backend.Write | backend.Remove, Damage: true}
	if opt.DryRun {
		needs.Writes = 0
	}
	var result Result
	for {
		p, err := session.Again(func() (*round, error) {
			j, err := v.Start(ctx, needs)
			if err != nil {
				return &round{result: result}, err
			}
			defer j.Close()
			p := &round{Job: j, dryRun: opt.DryRun, repacking: opt.Repacking, result: result}
			p.result.BytesWaiting, p.result.ObjectsLocked, p.result.BytesLocked = 0, 0, 0
			return p, p.run(ctx)
		})
		if err != nil || !p.partial || opt.DryRun || p.result.ObjectsDeleted == result.ObjectsDeleted {
			return p.result, err
		}
		result = p.result
	}
}

// round is one round: condemn, look who else is there, delete. See docs/reliability.md.
type round struct {
	*session.Job
	dryRun    bool
	repacking func(packs, bytes int64)
	// forgotten are revisions that a dry run takes to be gone.
	forgotten []*ledger.Row

	marks *marks
	// clearance is nil if the store shows no versions.
	clearance *tamper.Clearance
	// earlier are the condemnations that were there at the start, and condemned is
	// what they hold, and then what this round's holds too.
	earlier   []*ledger.Condemnation
	condemned ledger.Keys
	plan      []doom
	// partial is set if the plan had to be cut, so that another round has work.
	partial bool
	own     *ledger.Condemnation
	// live has the leases that may have missed own, and latest is the last listing.
	live   map[string]*ledger.LeaseInfo
	latest *ledger.State
	// sawOldKeys is set if the store holds an older version of the key file.
	sawOldKeys bool

	result Result
}

func (p *round) run(ctx context.Context) error {
	if err := p.makePlan(ctx); err != nil {
		return err
	}
	if p.dryRun {
		return p.estimate(ctx)
	}
	if err := p.condemn(ctx); err != nil {
		return err
	}
	if alone, err := p.look(ctx); err != nil || !alone {
		for _, d := range p.plan {
			p.result.BytesWaiting += d.Size - d.Keep
		}
		return err
	}
	p.Pages.DropEarly()
	d := p.newDeletion()
	if err := d.run(ctx); err != nil {
		return err
	}
	if err := p.regroup(ctx); err != nil {
		return err
	}
	if err := p.closeRecords(ctx, d); err != nil {
		return err
	}
	return cmp.Or(p.tidy(ctx, len(d.left) == 0), d.outcome())
}

func (p *round) makePlan(ctx context.Context) (err error) {
	// A forget that only estimates has either checked already, or names the revisions whose loss it accepts.
	if len(p.forgotten) == 0 {
		if p.clearance, err = tamper.Check(ctx, p.Job, "nothing is pruned, because "); err != nil {
			return err
		}
	}
	if err := checkProof(ctx, p.Job, p.forgotten); err != nil {
		return err
	}
	if p.earlier, err = p.Condemnations(ctx, p.State); errors.Is(err, session.ErrDamaged) {
		return session.ErrOvertaken // Another prune has just lifted one.
	} else if err != nil {
		return err
	}
	p.condemned = ledger.Keys{}
	for _, c := range p.earlier {
		maps.Copy(p.condemned, c.Objects)
	}
	if p.marks, err = newMarks(ctx, p.Job); err != nil {
		return err
	}
	rows := slices.DeleteFunc(p.State.Current(), func(r *ledger.Row) bool { return slices.Contains(p.forgotten, r) })
	if err := p.marks.markNewestFirst(ctx, rows); err != nil {
		return err
	}
	if p.live, err = p.liveLeases(ctx, p.State); err != nil {
		return err
	}
	running := p.live
	p.plan, err = p.marks.plan(ctx, packfile.Policy{
		Spare:     func(o backend.Object) bool { return ledger.MayBeTheirs(running, o) },
		Condemned: func(name string) bool { return p.condemned.Has(name) },
		Tidy:      p.mayTidy(ctx),
		Deferred:  p.postpone,
	})
	return err
}

// postpone leaves an object to the next round.
func (p *round) postpone(w packfile.Waste) {
	if p.partial = true; p.dryRun {
		p.result.ObjectsDeleted, p.result.BytesFreed = p.result.ObjectsDeleted+1, p.result.BytesFreed+w.Size
	} else {
		p.result.BytesWaiting += w.Size
	}
}

// mayTidy is false if anything shows that objects may be locked, or that deletions
// wait or are refused. Merging packs would then only add copies.
func (p *round) mayTidy(ctx context.Context) bool {
	if locker, ok := backend.As[bucket.Locker](p.Store); ok {
		if _, err := locker.LocksForCompliance(ctx); err == nil {
			return false
		}
	}
	return len(p.earlier) == 0 &&
		!slices.ContainsFunc(p.State.Rows, func(r *ledger.Row) bool { return r.Stored && r.Forgotten }) &&
		!slices.ContainsFunc(slices.Collect(maps.Values(p.State.Leases)), func(l *ledger.LeaseInfo) bool { return l.Ended })
}

func (p *round) liveLeases(ctx context.Context, s *ledger.State) (live map[string]*ledger.LeaseInfo, err error) {
	err = p.WithRoom(ctx, func() (err error) {
		live, err = p.Ledger.LiveLeases(ctx, s, !p.dryRun)
		return err
	})
	return live, err
}

func (p *round) estimate(ctx context.Context) error {
	for _, d := range p.plan {
		p.result.ObjectsDeleted++
		if p.result.BytesFreed += d.Size - d.Keep; d.Keep > 0 {
			p.result.PacksRewritten++
			p.result.BytesDownloaded += d.Download
		}
	}
	return p.sweep(ctx)
}

// smallPlan is as many objects as a record can condemn in the room of the reserve.
const smallPlan = 4096

// condemn publishes the plan, so that no backup which starts from now on adopts any of it.
func (p *round) condemn(ctx context.Context) error {
	if len(p.plan) == 0 {
		return nil
	}
	slices.SortStableFunc(p.plan, func(a, b doom) int { return cmp.Or(cmp.Compare(a.Keep, b.Keep), cmp.Compare(b.Size, a.Size)) })
	err := p.publishPlan(ctx, ledger.MaxCondemned)
	if errors.Is(err, backend.ErrFull) && len(p.plan) > smallPlan {
		err = p.publishPlan(ctx, smallPlan)
	}
	maps.Copy(p.condemned, p.own.Objects)
	return err
}

func (p *round) publishPlan(ctx context.Context, most int) error {
	if len(p.plan) > most {
		p.plan, p.partial = p.plan[:most], true
	}
	p.own = &ledger.Condemnation{Objects: ledger.Keys{}, Accounted: ledger.Keys{}}
	for _, d := range p.plan {
		p.own.Objects[ledger.KeyOf(d.Name)] = true
	}
	for _, row := range p.State.Rows {
		p.own.Accounted[ledger.KeyOf(row.ID)] = true
	}
	return p.WithRoom(ctx, func() error { return p.Ledger.Condemn(ctx, p.own) })
}

// look finds the runs that may have missed the condemnation, and marks what they have
// committed. It reports false if something happened that this round cannot account for.
func (p *round) look(ctx context.Context) (alone bool, err error) {
	first, err := p.Ledger.Read(ctx)
	if err != nil {
		return false, err
	}
	if p.live, err = p.liveLeases(ctx, first); err != nil {
		return false, err
	}
	alone = p.undisturbed(first)
	// A run whose lease is gone has committed by now. One listing could miss both its
	// revision and the record that it was forgotten, so there are two.
	for range 2 {
		if p.latest, err = p.Ledger.Read(ctx); err != nil {
			return false, err
		}
		if err := p.marks.mark(ctx, p.latest.Current()); err != nil {
			return false, err
		}
		alone = alone && p.undisturbed(p.latest)
	}
	return alone && !forgottenUnseen(p.latest, func(id string) bool { return p.marks.revisions[id] || p.State.Row(id) != nil }), nil
}

// undisturbed reports whether s shows no other prune and no repair that the plan knew nothing of.
func (p *round) undisturbed(s *ledger.State) bool {
	known := p.State.Condemnations
	if p.own != nil {
		if known = append(slices.Clip(known), p.own.Name); !slices.Contains(s.Condemnations, p.own.Name) {
			return false
		}
	}
	return !slices.ContainsFunc(s.Condemnations, func(name string) bool { return !slices.Contains(known, name) }) &&
		slices.Equal(s.Replacements, p.State.Replacements)
}

// forgottenUnseen reports whether a revision came and went without being looked at. It may have
// adopted something condemned, and a running backup may be carrying that over from it.
func forgottenUnseen(s *ledger.State, seen func(id string) bool) bool {
	return slices.ContainsFunc(s.Rows, func(r *ledger.Row) bool { return !r.Stored && !seen(r.ID) })
}

// ripe returns the test for objects that no running job can still adopt.
func (p *round) ripe() func(name string) bool {
	if len(p.live) == 0 {
		return func(string) bool { return true }
	}
	keys := ledger.Keys{}
	for _, c := range p.earlier {
		waiting := c.Damage != nil || c.Leases == nil || forgottenUnseen(p.latest, c.Accounted.Has)
		for id, lease := range p.live {
			// A copy has no keys, so it cannot read what is condemned.
			waiting = waiting || lease.Keyless || slices.Contains(c.Leases, id)
		}
		if !waiting {
			maps.Copy(keys, c.Objects)
		}
	}
	return keys.Has
}

// closeRecords lifts the condemnations that have served, and leaves one for what must wait.
func (p *round) closeRecords(ctx context.Context, d *deletion) error {
	var lifted []string
	// A sleeping prune may yet delete what an unconfirmed revision has wrongly adopted.
	// While its record stands, no backup takes that over.
	doubt := slices.ContainsFunc(p.latest.Folders(), func(rows []*ledger.Row) bool { return !rows[len(rows)-1].Confirmed })
	if !p.partial && !doubt {
		lifted = slices.Clone(p.State.Condemnations)
	}
	switch {
	case p.own == nil:
	case len(d.left) == len(d.needed):
		lifted = append(lifted, p.own.Name)
	case len(d.needed) == 0:
		p.own.Leases = append([]string{}, slices.Sorted(maps.Keys(p.live))...)
		if err := p.WithRoom(ctx, func() error { return p.Ledger.Await(ctx, p.own) }); err != nil {
			return err
		}
	}
	return p.Ledger.Lift(ctx, p.latest, lifted)
}

// tidy removes the small things that have served their purpose.
func (p *round) tidy(ctx context.Context, allGone bool) error {
	if err := p.sweep(ctx); err != nil {
		return err
	}
	if len(p.live) == 0 && allGone {
		if !p.partial && len(p.earlier) == 0 {
			if err := p.Ledger.Compact(ctx, p.State, p.marks.parents); err != nil {
				return err
			}
		}
		if p.marks.index.Whole() && p.marks.collector.Whole() {
			if _, err := ledger.Delete(ctx, p.Store, p.State.Damage); err != nil {
				return err
			}
		}
	}
	if (p.Keys.HasOlderRecords() || p.sawOldKeys) && !p.clearance.Undoable() {
		p.PurgeKeys(ctx)
	}
	p.latest.TrimCache(p.Cache)
	p.Pages.Trim(func(id manifest.ID) bool { return p.marks.usedPages[id] })
	return cmp.Or(p.KeepReserve(ctx), p.Store.Flush(ctx))
}

// refusal explains a deletion that the store denied for another reason than a lock.
func refusal(objects int, why error) error {
	return hint.With(fmt.Errorf("the store would not delete %s: %w", human.Count(objects, "object"), why), "prune needs credentials that may delete")
}
