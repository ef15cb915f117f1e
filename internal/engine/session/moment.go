package session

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
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

func (j *Job) Describe(ctx context.Context, l ledger.Loaded) index.Revision {
	if rev := l.Claimed(); rev != nil {
		return manifest.DescribeRevision(rev)
	}
	return index.Revision{ID: l.ID, Sequence: l.Sequence, Folder: j.NameOf(ctx, j.State.Folder(l.Folder))}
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

func (j *Job) ParseMoment(ctx context.Context, text string) (Moment, error) {
	m, word := Moment{text: text}, strings.ToLower(strings.TrimSpace(text))
	if word == "" || word == "latest" {
		return m, nil
	}
	if steps, ok := strings.CutPrefix(word, "latest~"); ok {
		back, err := strconv.ParseUint(steps, 10, 31)
		if m.Back = int(back); err != nil {
			return m, hint.Errorf(ErrInvalid, "%q needs a number after the ~, as in latest~1", text)
		}
		return m, nil
	}
	rows := WithPrefix(j.State.Current(), word)
	t, isTime, err := human.ParseTime(text, j.Tuning.Now())
	switch {
	case len(rows) > 0 && (len(word) >= strongPrefix || err != nil):
	case err != nil:
		return m, hint.Errorf(ErrInvalid, "%w", err)
	case isTime && (len(rows) == 0 || len(word) < WeakPrefix):
		m.Time = t
		return m, nil
	case isTime:
		return m, hint.With(fmt.Errorf("%q could be a time or the revision %s", text, rows[0].ID), "give more of the id, or the time in other words")
	}
	m.Row, err = j.Pick(ctx, text, rows)
	return m, err
}

func WithPrefix(rows []*ledger.Row, prefix string) []*ledger.Row {
	return slices.DeleteFunc(slices.Clone(rows), func(r *ledger.Row) bool { return prefix == "" || !strings.HasPrefix(r.ID, prefix) })
}

// Pick returns the only one of rows, or an error that lists the candidates.
func (j *Job) Pick(ctx context.Context, text string, rows []*ledger.Row) (*ledger.Row, error) {
	switch len(rows) {
	case 1:
		return rows[0], nil
	case 0:
		return nil, hint.With(hint.Errorf(fs.ErrNotExist, "%q is no revision, date or age", text), "%s", j.Candidates(ctx, j.State.Current()))
	}
	return nil, hint.With(fmt.Errorf("%q starts the ids of %d revisions", text, len(rows)), "%s", j.Candidates(ctx, rows))
}

func (j *Job) Candidates(ctx context.Context, rows []*ledger.Row) string {
	if len(rows) == 0 {
		return "the vault has no revision yet"
	}
	rows = slices.SortedStableFunc(slices.Values(rows), func(a, b *ledger.Row) int { return int(b.Sequence) - int(a.Sequence) })
	shown := make([]string, min(len(rows), maxCandidates))
	for i := range shown {
		shown[i] = rows[i].ID
		if rev, err := j.Load(ctx, rows[i]); err == nil {
			shown[i] += fmt.Sprintf(" (%s, %s)", rev.Folder, rev.Time.Local().Format("2006-01-02 15:04"))
		}
	}
	if len(rows) > len(shown) {
		shown = append(shown, fmt.Sprintf("and %d more, which quire log shows", len(rows)-len(shown)))
	}
	return "the revisions are " + strings.Join(shown, ", ")
}

// errNotThen is a folder that has no revision at a moment.
var errNotThen = errors.New("no revision then")

// at returns the revision that m picks among one folder's. It never falls back to an older
// one in silence: that would pass old contents off as current.
func (j *Job) at(ctx context.Context, m Moment, rows []*ledger.Row) (*manifest.Revision, error) {
	var doubted *manifest.Revision
	for back := range rows {
		row := rows[len(rows)-1-back]
		if m.Row != nil && row != m.Row || back < m.Back {
			continue
		}
		rev, err := j.Load(ctx, row)
		if objectio.IsDamage(err) {
			advice := fmt.Sprintf("see what can be healed with: quire verify %s", j.Opt.Argument())
			if back+1 < len(rows) {
				advice = fmt.Sprintf("the revision before it is --at %s", rows[len(rows)-2-back].ID)
			}
			if errors.Is(err, ledger.ErrUnproven) {
				advice += "; " + j.VouchAdvice(row.ID)
			}
			return nil, hint.With(fmt.Errorf("revision %s: %w", row.ID, err), "%s", advice)
		}
		switch {
		case err != nil:
			return nil, err
		case !m.Time.IsZero() && rev.Time.After(m.Time):
		case rev.Unproven:
			doubted = cmp.Or(doubted, rev)
		default:
			j.warnOfUnproven(doubted, "was passed over")
			return rev, j.warnOfStranger(ctx, rev, rows)
		}
	}
	if doubted == nil {
		return nil, errNotThen
	}
	j.warnOfUnproven(doubted, "is read all the same")
	return doubted, nil
}

// RevisionAt is at for a moment as it was typed.
func (j *Job) RevisionAt(ctx context.Context, folder, text string, rows []*ledger.Row) (*manifest.Revision, error) {
	m, err := j.ParseMoment(ctx, text)
	if err != nil {
		return nil, err
	}
	rev, err := j.at(ctx, m, rows)
	if errors.Is(err, errNotThen) {
		err = j.notThen(ctx, folder, m, rows)
	}
	return rev, err
}

func (j *Job) notThen(ctx context.Context, what string, m Moment, rows []*ledger.Row) error {
	return hint.With(hint.Errorf(fs.ErrNotExist, "%s has no revision at %s", what, m.text), "%s", j.Candidates(ctx, rows))
}

// AllAt returns each folder's revision at m, by name. Damage is reported to problems.
func (j *Job) AllAt(ctx context.Context, m Moment, problems *Tally) (revs []*manifest.Revision, err error) {
	folders := j.State.Folders()
	if !j.State.Begun && len(folders) == 0 {
		return nil, j.LostLedger()
	}
	found := false
	for _, rows := range folders {
		switch rev, err := j.at(ctx, m, rows); {
		case errors.Is(err, errNotThen):
			continue
		case objectio.IsDamage(err):
			_ = problems.Add(j.NameOf(ctx, rows), err) // Damage never stops a job.
		case err != nil:
			return nil, err
		default:
			revs = append(revs, rev)
		}
		found = true
	}
	if !found && len(folders) > 0 {
		return nil, j.notThen(ctx, j.Opt.Name(), m, j.State.Current())
	}
	slices.SortFunc(revs, func(a, b *manifest.Revision) int { return strings.Compare(string(a.Folder), string(b.Folder)) })
	return revs, nil
}

// NameOf returns a folder's name, from any of its revisions that can be read.
func (j *Job) NameOf(ctx context.Context, rows []*ledger.Row) string {
	for _, row := range slices.Backward(rows) {
		rev, err := j.Load(ctx, row)
		if rev = (ledger.Loaded{Revision: rev, Damage: err}).Claimed(); rev != nil {
			return string(rev.Folder)
		}
	}
	return "a folder whose name is lost"
}
