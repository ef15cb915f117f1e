package browse

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/tree/pattern"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Find shows each path that matches a pattern in gitignore syntax. A pattern with no '/'
// is held against names. If at is "", every revision is searched.
func (w *View) Find(ctx context.Context, at, glob string, each func(e index.Entry, deleted bool) error) error {
	j, problems := w.job, w.job.NewTally()
	filter, err := pattern.New(nil, []string{glob})
	if err != nil {
		return hint.Errorf(session.ErrInvalid, "%w", err)
	}
	byName := !strings.Contains(strings.TrimSuffix(glob, "/"), "/")
	matches := func(rev *manifest.Revision, e *manifest.Entry) bool {
		full, dir := manifest.FullPath(rev, e.Path), e.Kind == manifest.Directory
		if _, name := manifest.Split(full); byName {
			return filter.Selects(name, dir)
		}
		return filter.Selects(full, dir) || e.Path != "" && filter.Selects(e.Path, dir) ||
			strings.HasPrefix(glob, "/") && rev.Origin != "" && filter.Selects(manifest.Join(strings.TrimPrefix(string(rev.Origin), "/"), e.Path), dir)
	}
	histories, err := histories(ctx, j, at, problems)
	if err != nil {
		return err
	}
	for _, revs := range histories {
		seen, entered := map[string]bool{}, map[manifest.ID]bool{}
		for i, rev := range slices.Backward(revs) {
			c := rev.Entries.Cursor(j.Pages)
			c.Skip = func(page manifest.Ref, _ int) bool { return entered[page.ID] }
			c.Loaded = func(page manifest.Ref) { entered[page.ID] = true }
			for e, err := range c.All(ctx) {
				if manifest.AsLost(err) != nil {
					err = problems.Add(string(rev.Folder), fmt.Errorf("revision %s: %w", rev.ID, err))
				} else if err == nil && matches(rev, e) && !seen[e.Path] {
					seen[e.Path], err = true, each(manifest.Describe(rev, e), i < len(revs)-1)
				}
				if err != nil {
					return err
				}
			}
		}
	}
	return problems.Result("searched")
}

// histories returns, for each folder by name, its revision at a moment, or if that is ""
// all of them, oldest first.
func histories(ctx context.Context, j *session.Job, at string, problems *session.Tally) (all [][]*manifest.Revision, err error) {
	m, err := j.ParseMoment(ctx, at)
	if err != nil {
		return nil, err
	}
	if at != "" || len(j.State.Current()) == 0 {
		revs, err := j.AllAt(ctx, m, problems)
		return slices.Collect(slices.Chunk(revs, 1)), err
	}
	for _, rows := range j.State.Folders() {
		revs, err := upTo(ctx, j, m, rows, problems)
		if err != nil {
			return nil, err
		}
		if len(revs) > 0 {
			all = append(all, revs)
		}
	}
	slices.SortFunc(all, func(a, b []*manifest.Revision) int { return strings.Compare(string(a[0].Folder), string(b[0].Folder)) })
	return all, nil
}
