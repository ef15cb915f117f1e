package sync

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// moment picks one revision of each folder: by id, by time, or by steps back from the latest.
type moment struct {
	text string
	row  *ledger.Row
	time time.Time
	back int
}

const (
	// A prefix shorter than weakPrefix yields to an age or a date that is spelled the same,
	// and one of strongPrefix or more wins over it. In between, neither is guessed.
	weakPrefix, strongPrefix = 4, 8
	maxCandidates            = 8
)

func (j *job) parseMoment(ctx context.Context, text string) (moment, error) {
	m, word := moment{text: text}, strings.ToLower(strings.TrimSpace(text))
	if word == "" || word == "latest" {
		return m, nil
	}
	if steps, ok := strings.CutPrefix(word, "latest~"); ok {
		back, err := strconv.ParseUint(steps, 10, 31)
		if m.back = int(back); err != nil {
			return m, hint.Errorf(ErrInvalid, "%q needs a number after the ~, as in latest~1", text)
		}
		return m, nil
	}
	rows := withPrefix(j.state.Current(), word)
	t, isTime, err := human.ParseTime(text, j.tuning.Now())
	switch {
	case len(rows) > 0 && (len(word) >= strongPrefix || err != nil):
	case err != nil:
		return m, hint.Errorf(ErrInvalid, "%w", err)
	case isTime && (len(rows) == 0 || len(word) < weakPrefix):
		m.time = t
		return m, nil
	case isTime:
		return m, hint.With(fmt.Errorf("%q could be a time or the revision %s", text, rows[0].ID), "give more of the id, or the time in other words")
	}
	m.row, err = j.pick(ctx, text, rows)
	return m, err
}

func withPrefix(rows []*ledger.Row, prefix string) []*ledger.Row {
	return slices.DeleteFunc(slices.Clone(rows), func(r *ledger.Row) bool { return prefix == "" || !strings.HasPrefix(r.ID, prefix) })
}

// pick returns the only one of rows, or an error that lists the candidates.
func (j *job) pick(ctx context.Context, text string, rows []*ledger.Row) (*ledger.Row, error) {
	switch len(rows) {
	case 1:
		return rows[0], nil
	case 0:
		return nil, hint.With(hint.Errorf(fs.ErrNotExist, "%q is no revision, date or age", text), "%s", j.candidates(ctx, j.state.Current()))
	}
	return nil, hint.With(fmt.Errorf("%q starts the ids of %d revisions", text, len(rows)), "%s", j.candidates(ctx, rows))
}

func (j *job) candidates(ctx context.Context, rows []*ledger.Row) string {
	if len(rows) == 0 {
		return "the vault has no revision yet"
	}
	rows = slices.SortedStableFunc(slices.Values(rows), func(a, b *ledger.Row) int { return int(b.Sequence) - int(a.Sequence) })
	shown := make([]string, min(len(rows), maxCandidates))
	for i := range shown {
		shown[i] = rows[i].ID
		if rev, err := j.load(ctx, rows[i]); err == nil {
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
// one by itself: that would pass old contents off as current.
func (j *job) at(ctx context.Context, m moment, rows []*ledger.Row) (*manifest.Revision, error) {
	for back := range rows {
		row := rows[len(rows)-1-back]
		if m.row != nil && row != m.row || back < m.back {
			continue
		}
		rev, err := j.load(ctx, row)
		if objectio.IsDamage(err) {
			advice := fmt.Sprintf("see what can be healed with: quire verify %s", j.opt.argument())
			if back+1 < len(rows) {
				advice = fmt.Sprintf("the revision before it is --at %s", rows[len(rows)-2-back].ID)
			}
			return nil, hint.With(fmt.Errorf("revision %s: %w", row.ID, err), "%s", advice)
		}
		if err != nil || m.time.IsZero() || !rev.Time.After(m.time) {
			return rev, err
		}
	}
	return nil, errNotThen
}

// revisionAt is at for a moment as it was typed.
func (j *job) revisionAt(ctx context.Context, folder, text string, rows []*ledger.Row) (*manifest.Revision, error) {
	m, err := j.parseMoment(ctx, text)
	if err != nil {
		return nil, err
	}
	rev, err := j.at(ctx, m, rows)
	if errors.Is(err, errNotThen) {
		err = j.notThen(ctx, folder, m, rows)
	}
	return rev, err
}

func (j *job) notThen(ctx context.Context, what string, m moment, rows []*ledger.Row) error {
	return hint.With(hint.Errorf(fs.ErrNotExist, "%s has no revision at %s", what, m.text), "%s", j.candidates(ctx, rows))
}

// allAt returns each folder's revision at m, by name. Damage is reported to problems.
func (j *job) allAt(ctx context.Context, m moment, problems *tally) (revs []*manifest.Revision, err error) {
	folders := j.state.Folders()
	if !j.state.Begun && len(folders) == 0 {
		return nil, j.lostLedger()
	}
	found := false
	for _, rows := range folders {
		switch rev, err := j.at(ctx, m, rows); {
		case errors.Is(err, errNotThen):
			continue
		case objectio.IsDamage(err):
			_ = problems.add(j.nameOf(ctx, rows), err) // Damage never stops a job.
		case err != nil:
			return nil, err
		default:
			revs = append(revs, rev)
		}
		found = true
	}
	if !found && len(folders) > 0 {
		return nil, j.notThen(ctx, j.opt.name(), m, j.state.Current())
	}
	slices.SortFunc(revs, func(a, b *manifest.Revision) int { return strings.Compare(string(a.Folder), string(b.Folder)) })
	return revs, nil
}

// nameOf returns a folder's name, from any of its revisions that can be read.
func (j *job) nameOf(ctx context.Context, rows []*ledger.Row) string {
	for _, row := range slices.Backward(rows) {
		if rev, err := j.load(ctx, row); err == nil {
			return string(rev.Folder)
		}
	}
	return "a folder whose name is lost"
}
