package locate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// Describe says what is known of a revision, readable or not.
func Describe(ctx context.Context, w *session.View, l ledger.Loaded) index.Revision {
	if rev := l.Claimed(); rev != nil {
		return manifest.DescribeRevision(rev)
	}
	return index.Revision{ID: l.ID, Sequence: l.Sequence, Folder: NameOf(ctx, w, w.State.Folder(l.Folder))}
}

// Moment picks one revision of each folder: by id, by time, or by steps back from the latest.
type Moment struct {
	text string
	Row  *ledger.Row
	Time time.Time
	Back int
}

const (
	// A prefix shorter than weakPrefix yields to an age or a date that is spelled the same,
	// and one of strongPrefix or more wins over it. In between, neither is guessed.
	WeakPrefix, strongPrefix = 4, 8
	maxCandidates            = 8
)

// ParseMoment reads an id, a date, an age, or latest with steps back.
func ParseMoment(ctx context.Context, w *session.View, text string) (Moment, error) {
	m, word := Moment{text: text}, strings.ToLower(strings.TrimSpace(text))
	if word == "" || word == "latest" {
		return m, nil
	}
	if steps, ok := strings.CutPrefix(word, "latest~"); ok {
		back, err := strconv.ParseUint(steps, 10, 31)
		if m.Back = int(back); err != nil {
			return m, hint.Errorf(report.ErrInvalid, "%q needs a number after the ~, as in latest~1", text)
		}
		return m, nil
	}
	rows := WithPrefix(w.State.Current(), word)
	t, isTime, err := human.ParseTime(text, w.Tuning.Now())
	switch {
	case len(rows) > 0 && (len(word) >= strongPrefix || err != nil):
	case err != nil:
		return m, hint.Errorf(report.ErrInvalid, "%w", err)
	case isTime && (len(rows) == 0 || len(word) < WeakPrefix):
		m.Time = t
		return m, nil
	case isTime:
		return m, hint.With(fmt.Errorf("%q could be a time or the revision %s", text, rows[0].ID), "give more of the id, or the time in other words")
	}
	if len(rows) > 1 && !slices.ContainsFunc(rows, func(r *ledger.Row) bool { return r.ID != rows[0].ID }) {
		// Anyone can put an object under another revision's id, but not one that opens.
		if sound := slices.DeleteFunc(slices.Clone(rows), func(r *ledger.Row) bool { _, err := w.Load(ctx, r); return objectio.IsDamage(err) }); len(sound) == 1 {
			rows = sound
		}
	}
	m.Row, err = Pick(ctx, w, text, rows)
	return m, err
}

// WithPrefix returns the revisions whose ids start with what was typed, or whose whole name that is.
func WithPrefix(rows []*ledger.Row, typed string) []*ledger.Row {
	whole := object.Parse(object.LogPrefix + typed)
	return slices.DeleteFunc(slices.Clone(rows), func(r *ledger.Row) bool {
		return typed == "" || !strings.HasPrefix(r.ID, typed) && (whole.Kind != object.Revision || r.RevisionName != whole.Revision)
	})
}

// Pick returns the only one of rows, or an error that lists the candidates.
func Pick(ctx context.Context, w *session.View, text string, rows []*ledger.Row) (*ledger.Row, error) {
	switch len(rows) {
	case 1:
		return rows[0], nil
	case 0:
		return nil, WithCandidates(ctx, w, hint.Errorf(fs.ErrNotExist, "%q is no revision, date or age", text), w.State.Current())
	}
	return nil, WithCandidates(ctx, w, fmt.Errorf("%q starts the ids of %d revisions", text, len(rows)), rows)
}

// WithCandidates adds to err a list of the revisions that could be meant.
func WithCandidates(ctx context.Context, w *session.View, err error, rows []*ledger.Row) error {
	if len(rows) == 0 {
		return hint.With(err, "the vault has no revision yet")
	}
	rows = slices.SortedFunc(slices.Values(rows), func(a, b *ledger.Row) int {
		return cmp.Or(cmp.Compare(b.Sequence, a.Sequence), cmp.Compare(b.ID, a.ID))
	})
	shown := make([]string, min(len(rows), maxCandidates))
	for i := range shown {
		shown[i] = w.State.Typed(rows[i].RevisionName)
		if len(WithPrefix(rows, rows[i].ID)) > 1 { // The other one may have vanished.
			shown[i] = rows[i].Whole()
		}
		if rev, err := w.Load(ctx, rows[i]); err == nil {
			shown[i] += fmt.Sprintf(" (%s, %s)", rev.Folder, rev.Time.Local().Format("2006-01-02 15:04"))
		}
	}
	list := "the revisions are " + strings.Join(shown, ", ")
	if len(rows) > len(shown) {
		return w.Report.With(err, report.SeeLog, fmt.Sprintf("%s, and %d more", list, len(rows)-len(shown)))
	}
	return hint.With(err, "%s", list)
}

// errNotThen is a folder that has no revision at a moment.
var errNotThen = errors.New("no revision then")

// at returns the revision that m picks among one folder's. It never falls back to an older
// one in silence: that would pass old contents off as current.
func at(ctx context.Context, w *session.View, m Moment, rows []*ledger.Row) (*manifest.Revision, error) {
	var doubted *manifest.Revision
	for back := range rows {
		row := rows[len(rows)-1-back]
		if m.Row != nil && row != m.Row || back < m.Back {
			continue
		}
		rev, err := w.Load(ctx, row)
		if objectio.IsDamage(err) {
			return nil, unreadable(w, err, rows[:len(rows)-back])
		}
		switch {
		case err != nil:
			return nil, err
		case !m.Time.IsZero() && rev.Time.After(m.Time):
		case rev.Unproven:
			doubted = cmp.Or(doubted, rev)
		default:
			warnOfUnproven(w, doubted, "was passed over")
			return rev, warnOfStranger(ctx, w, rev, rows)
		}
	}
	if doubted == nil {
		return nil, errNotThen
	}
	warnOfUnproven(w, doubted, "is read all the same")
	return doubted, nil
}

// unreadable is the error for the last of rows.
func unreadable(w *session.View, why error, rows []*ledger.Row) error {
	name := rows[len(rows)-1].RevisionName
	typed := w.Offered(w.State, name)
	err, unproven := fmt.Errorf("revision %s: %w", w.State.Typed(name), why), errors.Is(why, trust.ErrUnproven)
	switch {
	case len(rows) > 1 && unproven:
		return w.Report.With(err, report.ReadEarlierOrVouch, rows[len(rows)-2].ID, typed)
	case len(rows) > 1:
		return w.Report.With(err, report.ReadEarlier, rows[len(rows)-2].ID)
	case unproven:
		return w.Report.With(err, report.VouchOrForget, typed)
	}
	return w.Report.With(err, report.Verify)
}

// RevisionAt is at for a moment as it was typed.
func RevisionAt(ctx context.Context, w *session.View, folder, text string, rows []*ledger.Row) (*manifest.Revision, error) {
	m, err := ParseMoment(ctx, w, text)
	if err != nil {
		return nil, err
	}
	rev, err := at(ctx, w, m, rows)
	if errors.Is(err, errNotThen) {
		err = notThen(ctx, w, folder, m, rows)
	}
	return rev, err
}

func notThen(ctx context.Context, w *session.View, what string, m Moment, rows []*ledger.Row) error {
	return WithCandidates(ctx, w, hint.Errorf(fs.ErrNotExist, "%s has no revision at %s", what, m.text), rows)
}

// AllAt returns each folder's revision at m, by name. Damage is reported to problems.
func AllAt(ctx context.Context, w *session.View, m Moment, problems *report.Tally) (revs []*manifest.Revision, err error) {
	folders := w.State.Folders()
	if !w.State.Begun && len(folders) == 0 {
		return nil, w.LostLedger()
	}
	found := false
	for _, rows := range folders {
		switch rev, err := at(ctx, w, m, rows); {
		case errors.Is(err, errNotThen):
			continue
		case objectio.IsDamage(err):
			_ = problems.Add(NameOf(ctx, w, rows), err) // Damage never stops a job.
		case err != nil:
			return nil, err
		default:
			revs = append(revs, rev)
		}
		found = true
	}
	if !found && len(folders) > 0 {
		return nil, notThen(ctx, w, w.Report.Name(), m, w.State.Current())
	}
	slices.SortFunc(revs, func(a, b *manifest.Revision) int { return strings.Compare(string(a.Folder), string(b.Folder)) })
	return revs, nil
}

// NameOf returns a folder's name, from any of its revisions that can be read.
func NameOf(ctx context.Context, w *session.View, rows []*ledger.Row) string {
	for _, row := range slices.Backward(rows) {
		rev, err := w.Load(ctx, row)
		if rev = (ledger.Loaded{Revision: rev, Damage: err}).Claimed(); rev != nil {
			return string(rev.Folder)
		}
	}
	return "a folder whose name is lost"
}
