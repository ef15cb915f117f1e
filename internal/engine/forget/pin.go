package forget

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/locate"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
)

// SetPin pins a revision with no end, or ends its pins. Either answers an alarm.
func SetPin(ctx context.Context, v *session.Vault, name string, pinned bool) (index.Revision, error) {
	if err := v.NeedFull("unpin a revision"); err != nil && !pinned {
		return index.Revision{}, err
	}
	w, err := v.View(ctx, session.Needs{Writes: backend.Write})
	if err != nil {
		return index.Revision{}, err
	}
	defer w.Close()
	row, err := oneRevision(ctx, w, name)
	if err != nil {
		return index.Revision{}, err
	}
	loaded, _ := w.Load(ctx, row) // It need not be readable.
	rev := locate.Describe(ctx, w, ledger.Loaded{Row: row, Revision: loaded})
	pin := w.State.PinOf(row.ID, w.Tuning.Now())
	switch {
	case !pinned && pin == nil:
		return rev, w.Report.With(fmt.Errorf("revision %s is not pinned", row.ID), report.SeePins)
	case !pinned:
		err = w.Store.WithRoom(ctx, func() error { return w.Ledger.Unpin(ctx, w.State, row.ID) })
	default: // A pin that is there already may be an intruder's, or may end by an unpin in the vault that this is a copy of.
		err = w.Store.WithRoom(ctx, func() error { return w.Ledger.Pin(ctx, row.ID, ledger.ByHand, time.Time{}) })
	}
	if err != nil {
		return rev, err
	}
	s, err := w.NoteAlarms(ctx)
	if err != nil || !pinned {
		return rev, err
	}
	// A forget writes its marker and then looks for pins, so one of the two sees the other.
	if err := tamper.CheckListed(ctx, w, s, row.Name()+object.ForgettingSuffix, "the pin may have come too late, because "); err != nil {
		return rev, err
	}
	// Anyone can store junk under the id of a revision that has been forgotten.
	wasForgotten := func(r *ledger.Row) bool { return r.ID == row.ID && r.Gone() }
	switch now := s.Row(row.RevisionName); {
	case now == nil || !now.Stored, loaded == nil && slices.ContainsFunc(s.Rows, wasForgotten):
		return rev, fmt.Errorf("revision %s is gone, and could not be pinned", row.ID)
	case now.Forgotten && pin.Covers(&ledger.Pin{Why: ledger.ByHand}): // This is the second try, unless that pin is an intruder's.
		w.Report.Warnf("revision %s has a forget marker, so the pin holds it only if no forget is running now", row.ID)
	case now.Forgotten: // However old the marker is, a forget may have looked for pins and be about to delete.
		return rev, hint.With(fmt.Errorf("revision %s is being forgotten, and the pin may have come too late", row.ID),
			"when no forget is running, run this again: if the revision is still there, the pin holds it")
	}
	return rev, nil
}

// oneRevision reads an id, or any other moment if the vault has one folder then.
func oneRevision(ctx context.Context, w *session.View, name string) (*ledger.Row, error) {
	m, err := locate.ParseMoment(ctx, w, name)
	if err != nil || m.Row != nil {
		return m.Row, err
	}
	problems := w.Report.NewTally()
	revs, err := locate.AllAt(ctx, w, m, problems)
	if err = cmp.Or(err, problems.Result("read")); err != nil {
		return nil, err
	}
	if len(revs) != 1 {
		return nil, locate.WithCandidates(ctx, w, hint.Errorf(report.ErrInvalid, "%q stands for %s, so give one id", name, human.Count(len(revs), "revision")), w.State.Current())
	}
	return w.State.Row(w.Ledger.NameOf(revs[0])), nil
}
