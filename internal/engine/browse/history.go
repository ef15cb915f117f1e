package sync

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Version is one row of a history.
type Version struct {
	Revision Revision
	// Change says what the revision did to the path. It is nil in the history of a vault or a folder.
	Change *Change
}

// Log returns, newest first, the revisions up to a moment: all if path is "", or those of
// a folder, or those in which something at or below a path changed.
func (w *View) Log(ctx context.Context, at, path string) (versions []Version, err error) {
	j, problems := w.job, w.job.newTally()
	m, err := j.parseMoment(ctx, at)
	if err != nil {
		return nil, err
	}
	folders, inner := j.state.Folders(), ""
	if path != "" {
		readings, err := j.readings(ctx, path)
		if err != nil {
			return nil, err
		}
		folders, inner = [][]*ledger.Row{readings[0].rows}, readings[0].path
	} else if !j.state.Begun && len(folders) == 0 {
		return nil, j.lostLedger()
	}
	// Clocks order only what sequence numbers cannot: the revisions of different folders.
	order := map[string]time.Time{}
	for _, rows := range folders {
		revs, err := j.upTo(ctx, m, rows, problems)
		if err != nil {
			return nil, err
		}
		before, latest := new(manifest.Revision), time.Time{}
		for _, rev := range revs {
			if rev.Time.After(latest) {
				latest = rev.Time
			}
			version := Version{Revision: revisionOf(rev)}
			if order[rev.ID] = latest; inner != "" {
				version.Change, err = j.changeAt(ctx, before, rev, inner)
			}
			if objectio.IsDamage(err) {
				err = problems.add(fullPath(rev, inner), fmt.Errorf("revision %s: %w", rev.ID, err))
			} else if before = rev; inner == "" || version.Change != nil {
				versions = append(versions, version)
			}
			if err != nil {
				return nil, err
			}
		}
		if inner != "" && len(versions) == 0 && before.ID != "" && problems.damaged == 0 {
			return nil, j.notFound(ctx, before, path, inner)
		}
	}
	slices.Reverse(versions)
	slices.SortStableFunc(versions, func(a, b Version) int { return order[b.Revision.ID].Compare(order[a.Revision.ID]) })
	return versions, problems.result("read")
}

// upTo returns a folder's readable revisions, oldest first, up to the one that m picks.
func (j *job) upTo(ctx context.Context, m moment, rows []*ledger.Row, problems *tally) (revs []*manifest.Revision, err error) {
	if rows = rows[:max(len(rows)-m.back, 0)]; m.row != nil {
		rows = rows[:slices.Index(rows, m.row)+1]
	}
	loaded, err := j.loadAll(ctx, rows)
	if err != nil {
		return nil, err
	}
	for _, l := range loaded {
		if l.Damage == nil {
			revs = append(revs, l.Revision)
		} else if err := problems.add(j.nameOf(ctx, rows), fmt.Errorf("revision %s: %w", l.ID, l.Damage)); err != nil {
			return nil, err
		}
	}
	for !m.time.IsZero() && len(revs) > 0 && revs[len(revs)-1].Time.After(m.time) {
		revs = revs[:len(revs)-1]
	}
	return revs, nil
}

// changeAt returns what happened at or below path between two revisions, or nil.
func (j *job) changeAt(ctx context.Context, before, after *manifest.Revision, path string) (*Change, error) {
	var p manifest.Pair
	var errOld, errNew error
	p.Old, errOld = before.Entries.Cursor(j.pages).Find(ctx, path)
	p.New, errNew = after.Entries.Cursor(j.pages).Find(ctx, path)
	if err := cmp.Or(errOld, errNew); err != nil || p.Old == nil && p.New == nil {
		return nil, err
	}
	change := changeOf(before, after, p)
	if change.Kind == Touched && p.New.Kind == manifest.Directory {
		for below, err := range manifest.Diff(ctx, j.pages, before.Entries, after.Entries) {
			if err != nil {
				return nil, err
			}
			if e := cmp.Or(below.New, below.Old); e.Path != path && manifest.Within(e.Path, path) {
				change.Kind = Changed
				break
			}
		}
	}
	if change.Kind == Touched && p.Old.SameMetadata(p.New) {
		return nil, nil
	}
	return &change, nil
}

// Diff shows each difference at or below path between two moments. If from is "", it is
// the revision before to. A file that left one path and appeared at another is one Moved.
func (w *View) Diff(ctx context.Context, path, from, to string, each func(Change) error) error {
	j := w.job
	readings, err := j.readings(ctx, path)
	if err != nil {
		return err
	}
	r := readings[0]
	before, after, err := j.ends(ctx, r.rows, from, to)
	if err != nil {
		return err
	}
	pairs := func(visit func(manifest.Pair) error) error {
		for p, err := range manifest.Diff(ctx, j.pages, before.Entries, after.Entries) {
			if err == nil && manifest.Within(cmp.Or(p.New, p.Old).Path, r.path) {
				err = visit(p)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	if r.path != "" {
		was, errBefore := j.find(ctx, before, r.path)
		is, errAfter := j.find(ctx, after, r.path)
		if err := cmp.Or(errBefore, errAfter); err != nil || was == nil && is == nil {
			return cmp.Or(err, j.notFound(ctx, after, path, r.path))
		}
	}
	movedFrom, left, err := findMoves(pairs)
	if err != nil {
		return err
	}
	return pairs(func(p manifest.Pair) error {
		change := changeOf(before, after, p)
		switch path := change.Entry.entry.Path; {
		case left[path]:
			return nil
		case movedFrom[path] != "":
			change.Kind, change.From = Moved, fullPath(before, movedFrom[path])
		}
		return each(change)
	})
}

// findMoves pairs removed files with added ones of the same contents, in order.
func findMoves(pairs func(func(manifest.Pair) error) error) (movedFrom map[string]string, left map[string]bool, err error) {
	removed, added := map[[32]byte][]string{}, map[[32]byte][]string{}
	err = pairs(func(p manifest.Pair) error {
		if p.New == nil && p.Old.Size > 0 {
			removed[p.Old.SHA256] = append(removed[p.Old.SHA256], p.Old.Path)
		}
		return nil
	})
	if err != nil || len(removed) == 0 {
		return nil, nil, err
	}
	movedFrom, left = map[string]string{}, map[string]bool{}
	return movedFrom, left, pairs(func(p manifest.Pair) error {
		if p.Old == nil && len(added[p.New.SHA256]) < len(removed[p.New.SHA256]) {
			sum := p.New.SHA256
			from := removed[sum][len(added[sum])]
			added[sum], movedFrom[p.New.Path], left[from] = append(added[sum], p.New.Path), from, true
		}
		return nil
	})
}

// ends returns the two revisions of a diff. Before a folder's first there is an empty one.
func (j *job) ends(ctx context.Context, rows []*ledger.Row, from, to string) (before, after *manifest.Revision, err error) {
	folder := j.nameOf(ctx, rows)
	if after, err = j.revisionAt(ctx, folder, to, rows); err != nil {
		return nil, nil, err
	}
	if i := slices.IndexFunc(rows, func(r *ledger.Row) bool { return r.ID == after.ID }); from == "" && i == 0 {
		return &manifest.Revision{Folder: after.Folder}, after, nil
	} else if from == "" {
		from = rows[i-1].ID
	}
	before, err = j.revisionAt(ctx, folder, from, rows)
	return before, after, err
}
