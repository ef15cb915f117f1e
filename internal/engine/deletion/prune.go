package deletion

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
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// This file holds how a prune keeps out of the way of running jobs: it condemns, looks who else is there,
// and only then deletes. See docs/reliability.md.

// Unused is the objects that a prune means to remove.
type Unused struct {
	// Marks has every revision of the view.
	Marks *usage.Marks
	Waste []packfile.Waste
	// Earlier are the condemnations that were there at the start.
	Earlier []*ledger.Condemnation
	// Blind is set if the plan allows for a condemnation that is unreadable or hidden.
	Blind bool
	// Postponed is the waste that is left for another round, for want of memory.
	Postponed struct{ Objects, Bytes int64 }
	// Young is the waste that stays until its storage class's minimum stay is over, and Supporting that on which the parity of archived objects rests.
	Young, Supporting struct{ Objects, Bytes int64 }
	// Held are objects that an earlier prune has condemned, and that an archive, damage or a recovery keeps this one from removing.
	Held []string
	// Repacking, if set, is told what rewriting packs will download, before it starts.
	Repacking func(packs, bytes int64)
}

// Freed is explained by sync.PruneResult.
type Freed struct {
	ObjectsDeleted, BytesFreed           int64
	PacksRewritten, BytesDownloaded      int64
	BytesWaiting                         int64
	ObjectsLocked, BytesLocked           int64
	Leftovers                            int64
	ObjectsYoung, BytesYoung             int64
	ObjectsUnderParity, BytesUnderParity int64
}

// pruning is one round of a prune.
type pruning struct {
	*applying
	Unused

	// own is this round's condemnation, or nil, and condemned is what it and the earlier ones hold.
	own       *ledger.Condemnation
	condemned ledger.Keys
	// live has the leases that may have missed own, and latest is the last listing.
	live   map[string]*ledger.LeaseInfo
	latest *ledger.State
	// clearedBlindly is set once all that an unreadable or hidden condemnation may hold has gone, or is under own.
	clearedBlindly bool
}

func (a *applying) prune(ctx context.Context, unused *Unused) error {
	p := &pruning{applying: a, Unused: *unused, condemned: ledger.CondemnedBy(unused.Earlier)}
	p.spareForUndo()
	p.countKept()
	if err := p.condemn(ctx); err != nil {
		return err
	}
	p.BytesWaiting, p.Partial = p.Postponed.Bytes, p.Postponed.Objects > 0
	if alone, err := p.look(ctx); err != nil || !alone {
		for _, o := range p.Waste {
			p.BytesWaiting += o.Size - o.Keep
		}
		return err
	}
	p.view.Pages.DropEarly()
	r := p.newRemoval()
	if err := r.run(ctx); err != nil {
		return err
	}
	if err := p.regroup(ctx); err != nil {
		return err
	}
	if err := p.closeRecords(ctx, r); err != nil {
		return err
	}
	return cmp.Or(p.tidy(ctx, len(r.left) == 0), r.outcome())
}

// spareForUndo takes out of the plan what undoing a recovery may need. A revision that was set aside shares
// objects with earlier ones, and those may have been forgotten.
func (p *pruning) spareForUndo() {
	spared := 0
	if p.clearance.KeepsAll() {
		for _, o := range p.Waste {
			if p.condemned.Has(o.Name) {
				p.Held = append(p.Held, o.Name)
			}
		}
		spared, p.Waste, p.Postponed = len(p.Waste)+int(p.Postponed.Objects), nil, Unused{}.Postponed
	}
	p.clearance.WarnOfUndo(p.view.Report, spared)
}

func (p *pruning) countKept() {
	p.ObjectsYoung, p.BytesYoung = p.Young.Objects, p.Young.Bytes
	p.ObjectsUnderParity, p.BytesUnderParity = p.Supporting.Objects, p.Supporting.Bytes
}

// smallPlan is as many objects as a record can condemn in the room of the reserve.
const smallPlan = 4096

// condemn publishes the plan, so that no backup which starts from now on adopts any of it.
func (p *pruning) condemn(ctx context.Context) error {
	if len(p.Waste) == 0 {
		return nil
	}
	slices.SortStableFunc(p.Waste, func(a, b packfile.Waste) int { return cmp.Or(cmp.Compare(a.Keep, b.Keep), cmp.Compare(b.Size, a.Size)) })
	err := p.publish(ctx, ledger.MaxCondemned)
	if errors.Is(err, backend.ErrFull) && len(p.Waste) > smallPlan {
		err = p.publish(ctx, smallPlan)
	}
	maps.Copy(p.condemned, p.own.Objects)
	return err
}

func (p *pruning) publish(ctx context.Context, most int) error {
	if len(p.Waste) > most {
		p.Waste, p.Postponed.Objects = p.Waste[:most], p.Postponed.Objects+int64(len(p.Waste)-most)
	}
	p.own = &ledger.Condemnation{Objects: ledger.Keys{}, Accounted: ledger.Keys{}}
	for _, o := range p.Waste {
		p.own.Objects[ledger.KeyOf(o.Name)] = true
	}
	for _, row := range p.view.State.Rows {
		p.own.Accounted[ledger.KeyOf(row.ID)] = true
	}
	return p.view.Store.WithRoom(ctx, func() error { return p.view.Ledger.Condemn(ctx, p.own) })
}

// LiveLeases returns the leases of a listing whose runs may still be going. With breakDead it breaks the others, even in a full vault.
func LiveLeases(ctx context.Context, w *session.View, s *ledger.State, breakDead bool) (live map[string]*ledger.LeaseInfo, err error) {
	err = w.Store.WithRoom(ctx, func() (err error) {
		live, err = w.Ledger.LiveLeases(ctx, s, breakDead)
		return err
	})
	return live, err
}

// look finds the runs that may have missed the condemnation, and marks what they have
// committed. It reports false if something happened that this round cannot account for.
func (p *pruning) look(ctx context.Context) (alone bool, err error) {
	w := p.view
	// Parity that is turned on from now on leaves out what is condemned.
	if err := w.CheckGivenParity(ctx); err != nil {
		return false, err
	}
	first, err := w.Ledger.Read(ctx)
	if err != nil {
		return false, err
	}
	if p.live, err = LiveLeases(ctx, w, first, true); err != nil {
		return false, err
	}
	alone = p.undisturbed(first)
	// A run whose lease is gone has committed by now. One listing could miss both its
	// revision and the record that it was forgotten, so there are two.
	for range 2 {
		if p.latest, err = w.Relist(ctx); err == nil {
			err = p.Marks.Add(ctx, p.latest.Current())
		}
		if err == nil {
			err = checkMarks(ctx, w, p.Marks)
		}
		if err != nil {
			return false, err
		}
		alone = alone && p.undisturbed(p.latest)
	}
	// A revision that came after the plan and is hidden already may have adopted something condemned.
	if hidden, err := p.clearance.RevisionHiddenSince(ctx); err != nil || hidden {
		return false, err
	}
	return alone && !p.forgottenUnseen(func(r *ledger.Row) bool { return p.Marks.Has(r) || w.State.Row(r.RevisionName) != nil }), nil
}

// undisturbed reports whether s shows no other prune and no repair that the plan knew nothing of.
func (p *pruning) undisturbed(s *ledger.State) bool {
	known, now := p.view.State.Names(object.Condemnation), s.Names(object.Condemnation)
	if p.own != nil {
		if known = append(known, p.own.Name); !slices.Contains(now, p.own.Name) {
			return false
		}
	}
	return !slices.ContainsFunc(now, func(name string) bool { return !slices.Contains(known, name) }) &&
		slices.Equal(s.Names(object.Replacement), p.view.State.Names(object.Replacement))
}

// forgottenUnseen reports whether a revision came and went without being looked at. It may have
// adopted something condemned, and a running backup may be carrying that over from it.
func (p *pruning) forgottenUnseen(seen func(*ledger.Row) bool) bool {
	return slices.ContainsFunc(p.latest.Rows, func(r *ledger.Row) bool { return !r.Stored && !seen(r) })
}

// deletable returns the test for objects that no running job can still adopt.
func (p *pruning) deletable() func(name string) bool {
	if len(p.live) == 0 {
		return func(string) bool { return true }
	}
	keys := ledger.Keys{}
	for _, c := range p.Earlier {
		waiting := c.Damage != nil || c.Leases == nil || p.forgottenUnseen(func(r *ledger.Row) bool { return c.Accounted.Has(r.ID) })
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
func (p *pruning) closeRecords(ctx context.Context, r *removal) error {
	var lifted []string
	// A sleeping prune may yet delete what an unconfirmed revision has wrongly adopted.
	// While its record stands, no backup takes that over.
	doubt := slices.ContainsFunc(p.latest.Folders(), func(rows []*ledger.Row) bool { return !rows[len(rows)-1].Confirmed })
	if !p.Partial && !doubt {
		lifted = slices.Clone(p.view.State.Names(object.Condemnation))
	}
	held := slices.Concat(p.Held, namesOf(r.pick(r.awaitsRewrite)))
	p.clearedBlindly = p.Blind && !p.Partial && !slices.ContainsFunc(p.Waste, r.awaitsRewrite)
	for _, c := range p.Earlier { // Its prune may be asleep just before it deletes what this one could not.
		// A backup may come to build on an unconfirmed revision that is not its folder's last.
		missed := func(row *ledger.Row) bool {
			return c.Damage == nil && row.Stored && !row.Confirmed && !c.Accounted.Has(row.ID)
		}
		if slices.ContainsFunc(held, c.Objects.Has) || slices.ContainsFunc(p.latest.Rows, missed) || c.Damage != nil && !p.clearedBlindly {
			lifted = slices.DeleteFunc(lifted, func(name string) bool { return name == c.Name })
		}
	}
	switch {
	case p.own == nil:
	case len(r.left) == len(r.needed):
		lifted = append(lifted, p.own.Name)
	case len(r.needed) == 0:
		p.own.Leases = append([]string{}, slices.Sorted(maps.Keys(p.live))...)
		if err := p.view.Store.WithRoom(ctx, func() error { return p.view.Ledger.Await(ctx, p.own) }); err != nil {
			return err
		}
	}
	for _, wait := range p.latest.Names(object.Wait) {
		if owner := strings.TrimSuffix(wait, object.WaitSuffix); slices.Contains(lifted, owner) || !slices.Contains(p.latest.Names(object.Condemnation), owner) {
			lifted = append(lifted, wait)
		}
	}
	_, err := p.remove(ctx, lifted)
	return err
}

// tidy removes the small things that have served their purpose.
func (p *pruning) tidy(ctx context.Context, allGone bool) error {
	w := p.view
	sawOldKeys, err := p.sweep(ctx)
	if idle := len(p.live) == 0 && allGone; idle {
		if err == nil && !p.Partial && len(p.Earlier) == 0 {
			err = p.dropSpentMarkers(ctx)
		}
		if err == nil && p.Marks.Whole() {
			_, err = p.remove(ctx, w.State.Names(object.Damage))
		}
	}
	if err != nil {
		return err
	}
	if (w.Keys.HasOlderRecords() || sawOldKeys) && !p.clearance.Undoable() {
		p.purgeKeys(ctx)
	}
	p.latest.TrimCache(w.Cache)
	w.Pages.Trim(p.Marks.UsesPage)
	return cmp.Or(p.keepTables(ctx), p.thinReports(ctx), w.Store.KeepReserve(ctx, w.Keys.ID()), w.Store.Flush(ctx))
}

// refusal explains a deletion that the store denied for another reason than a lock.
func refusal(objects int, why error) error {
	return hint.With(fmt.Errorf("the store would not delete %s: %w", human.Count(objects, "object"), why), "prune needs credentials that may delete")
}
