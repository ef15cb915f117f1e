package forget

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// A write-only key can confirm any revision, put any back, and store junk where a prune has deleted something. So in a signed
// vault neither a marker nor a signature shows that a revision can be restored. Only reading does.

// markPlaceless marks those of some folders' revisions that could push another out, and are set aside, not whole, or a repeat.
func (p *plan) markPlaceless(ctx context.Context, w *session.View, folders [][]candidate) (err error) {
	setAside, err := w.Ledger.SetAside(ctx)
	if err != nil {
		return err
	}
	var rivals []*candidate
	var rows []*ledger.Row
	for _, revs := range folders {
		older := map[uint32]*manifest.Revision{}
		for i, c := range slices.Backward(revs) {
			if setApart(c, w.Tuning.Now(), false) != "" {
				continue
			}
			if before := older[c.Revision.Author]; before != nil && !c.placeless {
				if revs[i].placeless, err = isRecentRepeat(ctx, w, before, c); err != nil {
					return err
				} else if !revs[i].placeless {
					rivals, rows = append(rivals, &revs[i]), append(rows, c.Row)
				}
			}
			if !c.Forgotten && setAside[c.RevisionName] == nil || older[c.Revision.Author] == nil { // One that has been put back must not hide a repeat.
				older[c.Revision.Author] = c.Revision
			}
		}
	}
	if len(rivals) == 0 {
		return nil
	}
	whole, err := p.findWhole(ctx, w, rows)
	if err != nil {
		return err
	}
	lacking := 0
	for _, c := range rivals {
		if c.placeless = !whole[c.RevisionName] || setAside[c.RevisionName] != nil; !whole[c.RevisionName] {
			lacking++
		}
	}
	if lacking > 0 {
		w.Report.Warn(w.Report.With(fmt.Errorf("keep rules do not count %s that could not be read whole", human.Count(lacking, "revision")), report.VerifyData))
	}
	return nil
}

// isRecentRepeat reports whether c may have just the files of its author's revision before it. An intruder can make every backup
// commit such a one, by adding a revision to its folder, and enough of them would push out all that is older.
func isRecentRepeat(ctx context.Context, w *session.View, before *manifest.Revision, c candidate) (bool, error) {
	if w.Tuning.Now().Sub(c.FirstArrived()) >= trust.Probation {
		return false, nil
	}
	for _, err := range manifest.Diff(ctx, w.Pages, before.Entries, c.Revision.Entries) {
		if objectio.IsDamage(err) { // Someone may have hidden a page only for the moment.
			return true, nil
		}
		return false, err
	}
	return true, nil
}

// findWhole returns the revisions that lack nothing. It reads the contents of rows that have arrived since an intruder can have
// come unnoticed, but for those that the cache knows to have been read.
func (p *plan) findWhole(ctx context.Context, w *session.View, rows []*ledger.Row) (map[object.RevisionName]bool, error) {
	note, readBefore, sound := w.Cache.Note("read", w.Report.Location()), ledger.Keys{}, ledger.Keys{}
	_ = readBefore.UnmarshalText(note.Read()) // Without it, they are read again.
	listed, unread, since := ledger.Keys{}, map[string]ledger.Key{}, w.Tuning.Now().Add(-trust.Probation)
	checked, err := tamper.ListVersions(ctx, w, func(o backend.Object, version ledger.Key) {
		switch listed[ledger.KeyOf(o.Name)] = true; {
		case !o.Modified.After(since) || !object.KindOf(o.Name).IsContents():
		case readBefore[version]:
			sound[version] = true
		default:
			unread[o.Name] = version
		}
	})
	if p.Checked = checked; err != nil {
		return nil, err
	}
	used, err := usedBy(ctx, w, rows, unread)
	if err != nil {
		return nil, err
	}
	whole, damaged, err := verify.Whole(ctx, w.Parts, func(name string) bool {
		return used[name] || !listed.Has(name) && object.KindOf(name).IsContents()
	})
	// The reading may not have got as far as all that a damaged revision uses.
	if err != nil || len(used) == 0 || slices.ContainsFunc(rows, func(r *ledger.Row) bool { return !whole[r.RevisionName] }) {
		return whole, err
	}
	for name := range used {
		if damaged[name] == nil {
			sound[unread[name]] = true
		}
	}
	body, err := sound.MarshalText()
	note.Write(body)
	return whole, err
}

// usedBy returns those of some contents that hold anything of rows.
func usedBy(ctx context.Context, w *session.View, rows []*ledger.Row, contents map[string]ledger.Key) (map[string]bool, error) {
	if len(contents) == 0 {
		return nil, nil
	}
	marks, err := usage.Of(ctx, w, rows)
	if err != nil {
		return nil, err
	}
	return marks.Holding(ctx, maps.Keys(contents))
}
