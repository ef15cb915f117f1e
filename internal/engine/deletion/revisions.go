package deletion

import (
	"context"
	"slices"

	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// forget leaves proof that the revisions were meant to go, and then deletes them. One that the store refuses stays restorable.
func (a *applying) forget(ctx context.Context, plan Plan) error {
	w, rows := a.view, slices.Concat(plan.Named, plan.Expired)
	for _, r := range plan.Replaced {
		rows = append(rows, r.Old)
	}
	err := a.markForgotten(ctx, rows, func(row *ledger.Row) bool { return !row.Forgotten })
	if err == nil && len(rows) > len(plan.Named) {
		err = a.lookAgain(ctx, plan)
	}
	if err != nil {
		return err
	}
	var names, confirmations []string
	for _, row := range rows {
		if a.Refused[row.Name()] == nil {
			names = append(names, row.Name())
		}
	}
	if _, err := a.remove(ctx, names); err != nil {
		return err
	}
	// The marker's date says from when nobody can have taken the revision's bytes, and a lock may have kept those for long.
	err = a.markForgotten(ctx, rows, func(row *ledger.Row) bool {
		return w.Keys.File.Signed() && row.Forgotten && a.Refused[row.Name()] == nil
	})
	if err != nil {
		return err
	}
	for _, row := range rows {
		if a.Refused[row.Name()] == nil {
			confirmations = append(confirmations, row.Confirmations...)
		}
	}
	_, err = a.remove(ctx, confirmations)
	return err
}

func (a *applying) markForgotten(ctx context.Context, rows []*ledger.Row, due func(*ledger.Row) bool) error {
	return a.view.Store.WithRoom(ctx, func() error {
		return inflight.Each(ctx, a.view.Limiter, rows, func(ctx context.Context, _ int, row *ledger.Row) error {
			if !due(row) {
				return nil
			}
			return a.view.Ledger.MarkForgotten(ctx, row.RevisionName)
		})
	})
}

// lookAgain spares what has been pinned, or has lost its rewrite. A job that pins or forgets writes its marker and then
// looks for this job's, so one of the two sees the other.
func (a *applying) lookAgain(ctx context.Context, plan Plan) error {
	s, err := a.view.Relist(ctx)
	for _, prefix := range []string{object.PinPrefix, object.SpareOf(object.PinPrefix)} {
		if err == nil && (prefix == object.PinPrefix || a.view.Store.HasParity()) {
			err = tamper.CheckListed(ctx, a.view, s, prefix, "nothing is forgotten, because ")
		}
	}
	if err != nil {
		return err
	}
	now := a.view.Tuning.Now()
	for _, row := range plan.Expired {
		if s.PinOf(row.ID, now) != nil {
			a.Refused[row.Name()] = ErrPinned
		}
	}
	for _, r := range plan.Replaced {
		rewrite := s.Row(r.New.RevisionName)
		if rewrite == nil || !rewrite.Stored || rewrite.Forgotten || r.Old.Confirmed && !rewrite.Confirmed || !s.PinOf(rewrite.ID, now).Covers(s.PinOf(r.Old.ID, now)) {
			a.Refused[r.Old.Name()] = ErrNotReplaced
		}
	}
	return nil
}

// dropSpentMarkers deletes the markers of forgotten revisions that no longer prove anything: all but those of a parent and
// of what is newer than a folder's last revision. No lease and no condemnation may exist, since their owners count on the markers.
func (p *pruning) dropSpentMarkers(ctx context.Context) error {
	s := p.view.State
	var first, last []string
	forgotten := map[string]bool{} // A revision that is merely absent may be one that a copy has yet to send.
	for _, row := range s.Rows {
		forgotten[row.ID] = forgotten[row.ID] || row.Forgotten
	}
	for _, name := range slices.Concat(s.Names(object.Pin), s.Names(object.Unpin)) {
		// A pin names only an id, so it stays while any revision has that. One that a recovery has set aside may come back.
		if id := object.Parse(name).Revision.ID; forgotten[id] && !s.HasID(id) && !p.latest.HasID(id) && !p.clearance.Undoable() {
			first = append(first, name)
		}
	}
	newest := map[string]uint64{}
	for _, row := range s.Current() {
		newest[row.Folder] = row.Sequence
	}
	for _, row := range s.Rows {
		if !row.Gone() {
			continue
		}
		// An intruder may have kept the revision's bytes. Only the marker shows that, put back, it has no claim to a place under keep rules.
		replayable := p.view.Keys.File.Signed() && p.view.Tuning.Now().Sub(row.ForgottenAt) < trust.Probation
		parent := p.Marks.IsParent(row.RevisionName) || p.clearance.Undoable() // Its child may have been set aside.
		if first = append(first, row.Confirmations...); !replayable && !parent && row.Sequence < newest[row.Folder] {
			last = append(last, row.Forgettings...)
		}
	}
	// A confirmation left alone would look like a lost revision, so it goes first.
	refused, err := p.remove(ctx, first)
	if err != nil {
		return err
	}
	for name := range refused {
		if object.KindOf(name) == object.Confirmation {
			return nil
		}
	}
	_, err = p.remove(ctx, last)
	return err
}
