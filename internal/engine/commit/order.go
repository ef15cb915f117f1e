package commit

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// This file gives a revision its place among those of its folder. Every program orders them by sequence number and
// then by id. So one that is not the latest shares the number of the one before it, and takes a higher id.

// RestartSequence is above every number that counting from 1 reaches.
const RestartSequence = 1_000_000_000

// place is where a revision goes.
type place struct {
	sequence uint64
	ids      ledger.IDRange
	// unconfirmed is set in the place of a revision whose backup never confirmed it.
	unconfirmed bool
}

// latest is the place after all of a folder's revisions.
func latest(l *session.Lease, folder string) place {
	return place{sequence: nextSequence(l, folder), ids: ledger.AnyID}
}

// SequenceLimit is the number from which on one is false. Anyone who can write can claim one after which no other fits in a name.
// The limit rises faster than backups count, so they stay below it even after a false number that is just under it.
func SequenceLimit(now time.Time) uint64 { return uint64(max(now.UnixMicro(), 1e15)) }

func nextSequence(l *session.Lease, folder string) uint64 {
	w := l.View
	limit, next := SequenceLimit(w.Tuning.Now()), uint64(1)
	for _, row := range l.State.AllOf(w.Ledger.FolderTag(folder)) {
		switch {
		case row.Sequence < limit:
			next = row.Sequence + 1
		case row.Stored:
			w.Report.Warn(w.Report.With(fmt.Errorf("revision %s has a false sequence number, and will pass for the latest of %s", row.ID, folder),
				report.Forget, w.Offered(l.State, row.RevisionName)))
		}
	}
	if !l.State.Begun { // Lost revisions may come back from a copy, and must not pass for newer.
		return max(next, uint64(max(w.Tuning.Now().Unix(), RestartSequence)))
	}
	return next
}

// CountUntil returns how many of a folder's rows come before a revision that is dated t.
// One that cannot be read counts as later, so that nothing older passes for the latest.
// Another key's dates may be false, so they decide only between two revisions that this key may build on.
func CountUntil(ctx context.Context, w *session.View, rows []*ledger.Row, t time.Time) (int, error) {
	from, err := countUntil(ctx, w, rows, t, w.Ledger.Judge.MayBuildOn)
	if err != nil {
		return 0, err
	}
	between, _, err := w.FirstThat(ctx, rows[from:], w.Ledger.Judge.MayBuildOn)
	if err != nil {
		return 0, err
	}
	n, err := countUntil(ctx, w, rows[from:from+between], t, func(*manifest.Revision) bool { return true })
	return from + n, err
}

// countUntil returns the place just after the last revision that is believed and is not dated after t.
func countUntil(ctx context.Context, w *session.View, rows []*ledger.Row, t time.Time, believed func(*manifest.Revision) bool) (int, error) {
	from, to := 0, len(rows)
	for i := to - 1; from < to; i = (from + to) / 2 {
		switch passed, rev, err := w.FirstThat(ctx, rows[i:to], believed); {
		case err != nil:
			return 0, err
		case rev == nil || rev.Time.After(t):
			to = i
		default:
			from = i + passed + 1
		}
	}
	return from, nil
}

// byDate is the place that a time gives a revision.
func byDate(ctx context.Context, l *session.Lease, folder string, t time.Time) (place, error) {
	w := l.View
	rows := l.State.Folder(w.Ledger.FolderTag(folder))
	n, err := CountUntil(ctx, w, rows, t)
	if err != nil || n == len(rows) {
		return latest(l, folder), err
	}
	// The id lies between its neighbours' as the date does, which leaves room on both sides for the dates that may yet come.
	const least, most = 1.0 / (1 << 16), 15.0 / 16
	p, share := place{ids: ledger.AnyID}, 0.5
	if n > 0 {
		before, errBefore := w.Load(ctx, rows[n-1])
		after, errAfter := w.Load(ctx, rows[n])
		if p.sequence, p.ids.From, share = rows[n-1].Sequence, rows[n-1].Number(), least; errBefore == nil && errAfter == nil && after.Time.After(before.Time) {
			share = min(max(t.Sub(before.Time).Seconds()/after.Time.Sub(before.Time).Seconds(), least), most)
		}
	}
	if rows[n].Sequence == p.sequence {
		if p.ids.To = rows[n].Number(); n == 0 {
			share = 1 - 1.0/1024
		}
	}
	width := float64(p.ids.To - p.ids.From)
	p.ids = around(p.ids.From+uint64(width*share), uint64(width*min(share, 1-share)/2), p.ids)
	return p, nil
}

// beside is the place of a revision that is to replace old: right before or after it.
func beside(l *session.Lease, old *ledger.Row) (place, error) {
	rows := l.State.Folder(old.Folder)
	i := slices.IndexFunc(rows, func(r *ledger.Row) bool { return r.RevisionName == old.RevisionName && r.Stored })
	if i < 0 {
		return place{}, report.ErrOvertaken
	}
	id, between := old.Number(), ledger.AnyID
	if i > 0 && rows[i-1].Sequence == old.Sequence {
		between.From = rows[i-1].Number()
	}
	if i+1 < len(rows) && rows[i+1].Sequence == old.Sequence {
		between.To = rows[i+1].Number()
	}
	ids := ledger.IDRange{From: id - (id-between.From)/2, To: id + (between.To-id)/2}
	return place{old.Sequence, ids, !rows[i].Confirmed}, nil
}

// around returns the ids within reach of centre that lie strictly between two.
func around(centre, reach uint64, between ledger.IDRange) ledger.IDRange {
	if between.To-between.From < 2 {
		return ledger.IDRange{From: math.MaxUint64}
	}
	centre = min(max(centre, between.From+1), between.To-1)
	return ledger.IDRange{From: centre - min(reach, centre-between.From-1), To: centre + min(reach, between.To-1-centre)}
}
