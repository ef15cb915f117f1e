package keychange

import (
	"context"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// retire makes a change after which some keys prove nothing more. What those have made so far goes on a roll,
// as the view has authenticated it: healed, if parity has had to.
func retire(ctx context.Context, v *session.Vault, w *session.View, file *crypt.KeyFile, ring *crypt.Keyring, retired func(author uint32) bool) error {
	marks, unreadable, err := provenRevisions(ctx, w, w.State.Current(), retired)
	if err != nil {
		return err
	}
	var lease *session.Lease
	if file.Signed() && retired(trust.Full) {
		// No later backup obeys a prune's record that misses the roll. Its prune sees this lease, and deletes nothing on its word.
		if lease, err = session.TakeLeaseWithRoom(ctx, w); err != nil {
			return err
		}
		defer lease.Release()
		for _, listing := range []*ledger.State{w.State, lease.State} { // Only the first is held against the bucket's versions.
			orders, err := w.Ledger.ProvenOrders(ctx, listing)
			if marks = append(marks, orders...); err != nil {
				return err
			}
		}
	}
	reports, err := w.Ledger.ProvenReports(ctx, retired)
	if marks = append(marks, reports...); err != nil {
		return err
	}
	setAside, err := provenSetAside(ctx, w)
	if marks = append(marks, setAside...); err != nil {
		return err
	}
	packs, err := provenPacks(ctx, w, retired)
	if err != nil {
		return err
	}
	// What is hidden now would be left off the roll, and be unproven once it is back.
	if _, err := tamper.Check(ctx, w, "the keys are not changed, because "); err != nil {
		return err
	}
	after, serial := ledger.New(w.Store, w.Limiter, file, ring), nextSerial(v, file)
	putRolls := func() error {
		if err := after.PutRoll(ctx, serial, trust.Packs, packs); err != nil {
			return err
		}
		return after.PutRoll(ctx, serial, trust.Log, marks)
	}
	err = w.Store.WithRoom(ctx, putRolls)
	if err == nil && lease != nil {
		err = lease.Check()
	}
	if err == nil {
		err = replaceKeys(ctx, v, file, ring)
	}
	if err != nil {
		return err
	}
	if unreadable > 0 {
		v.Report.Warn(v.Report.With(fmt.Errorf("%s could not be read, and may no longer prove which key made them", human.Count(unreadable, "revision")), report.VouchAfterRepair))
	}
	now, late, err := lateMarks(ctx, w, retired)
	if err == nil && after.MissesARoll(now) { // A recovery has hidden it.
		err = putRolls()
	}
	if err == nil && len(late) > 0 {
		err = after.PutRoll(ctx, serial, trust.Log, late)
	}
	if err == nil { // A view for writing marks the vault as signed, if it has become so.
		_, err = session.WithView(ctx, v, session.Needs{Writes: backend.Write}, func(*session.View) (struct{}, error) { return struct{}{}, nil })
	}
	if err != nil {
		v.Report.Warn(v.Report.With(fmt.Errorf("the keys have changed, but a backup that ran meanwhile may have been missed: %w", err), report.LookForUnproven))
	}
	return nil
}

// lateMarks accounts for the jobs that were running. A backup has committed by the time that its lease is broken,
// or will notice that and start again. Keep rules have written their markers by now, or will notice the new keys.
func lateMarks(ctx context.Context, before *session.View, retired func(uint32) bool) (*ledger.State, []trust.Mark, error) {
	// The old keys read the log: to the new ones, what has been forgotten meanwhile looks like a rollback.
	running, err := before.Ledger.Read(ctx)
	if err == nil {
		err = before.Ledger.BreakLeases(ctx, running)
	}
	if err != nil {
		return nil, nil, err
	}
	now, err := before.Ledger.Read(ctx)
	if err != nil {
		return nil, nil, err
	}
	late := slices.DeleteFunc(now.Current(), func(row *ledger.Row) bool { return before.State.Holds(row.RevisionName) })
	marks, _, err := provenRevisions(ctx, before, late, retired)
	if err == nil && !slices.Equal(now.Names(object.Recovery), before.State.Names(object.Recovery)) { // It may have set a late one aside.
		var setAside []trust.Mark
		setAside, err = provenSetAside(ctx, before)
		marks = append(marks, setAside...)
	}
	for _, name := range slices.Concat(now.Names(object.Forgetting), now.Names(object.Unpin), now.Names(object.Recovery)) {
		if now.Signed && retired(trust.Full) && !before.State.Listed(object.Parse(name)) {
			marks = append(marks, trust.MarkerMark(name))
		}
	}
	return now, marks, err
}

func provenRevisions(ctx context.Context, w *session.View, rows []*ledger.Row, wanted func(author uint32) bool) (marks []trust.Mark, unreadable int, err error) {
	loaded, err := w.LoadAll(ctx, rows)
	for _, l := range loaded {
		if rev := l.Revision; rev != nil && !rev.Unproven && wanted(rev.Author) {
			marks = append(marks, rev.Mark)
		} else if l.Claimed() == nil {
			unreadable++
		}
	}
	return marks, unreadable, err
}

// provenSetAside returns the marks of the proven revisions that a recovery has set aside, so that they can still be read.
func provenSetAside(ctx context.Context, w *session.View) (marks []trust.Mark, _ error) {
	setAside, err := w.Ledger.SetAside(ctx)
	if err != nil {
		return nil, err
	}
	for name, aside := range setAside {
		rev, err := w.LoadAside(ctx, name, aside)
		if err != nil {
			return nil, err
		}
		if rev != nil && !rev.Unproven {
			marks = append(marks, rev.Mark)
		}
	}
	return marks, nil
}

func provenPacks(ctx context.Context, w *session.View, wanted func(author uint32) bool) ([]trust.Mark, error) {
	if w.Keys.File.Layout != keystore.Packs {
		return nil, nil
	}
	packs := &packfile.Store{
		Backend: w.Store.HealedPlain(), Limiter: w.Limiter, Prefix: object.ContentPrefix, Judge: w.Ledger.Judge,
		Blocks: crypt.NewBlocks(w.Keys.Ring, crypt.ContentBlock), Tables: w.Ledger.Blocks,
	}
	return packs.Proven(ctx, wanted)
}
