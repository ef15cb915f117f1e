package backup

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// defaultPin is how long a mass change pins the revision before it.
const defaultPin = 90 * day

const day = 24 * time.Hour

const (
	// massChangeFloor is the fewest files of which "most" means anything in one step, and
	// driftFloor in several: a small folder is soon all rewritten by honest work.
	massChangeFloor, driftFloor = 5, 20
	// Change is suspect from one in suspectShare of the files, or one in suspectStep in a single step.
	suspectShare, suspectStep = 10, 4
	// A folder has collapsed when one in collapseShare of its bytes is left. That counts from shrinkFloor
	// bytes where its files became smaller, and from removalFloor where files were removed, as people often do.
	collapseShare, shrinkFloor, removalFloor = 10, 64 << 10, 1 << 20
)

// alarm is a reason to pin a revision.
type alarm struct {
	revision *manifest.Revision
	why      string
	// what is a sentence for the warning.
	what string
}

// judgeChange holds rev against the revisions before it, and notes in it the changes that are
// going on. It reads the index only where the pipeline's counts leave an alarm possible.
func (b *attempt) judgeChange(ctx context.Context, rev *manifest.Revision, found findings) ([]alarm, error) {
	step, alarms, err := b.judgeStep(ctx, rev, found)
	if err != nil || b.asked.PinFor < 0 {
		return alarms, err
	}
	drift, daily := b.parent.Drift, b.parent.DailyDrift
	if len(alarms) == 0 {
		// However often backups come, they must notice what a daily one would.
		follower := driftFollower{attempt: b, rev: rev, step: step, exact: map[string]int64{}}
		if !daily.Suspect && !daily.GoesOn(b.parent.Sequence, b.parent.Time, rev.Time) {
			daily = manifest.Drift{} // It ended before this backup, and is no part of what begins now.
		}
		var errDaily error
		drift, err = follower.follow(ctx, drift, 0)
		daily, errDaily = follower.follow(ctx, daily, rev.Time.Unix())
		if err = cmp.Or(err, errDaily); err != nil {
			return nil, err
		}
		alarms = follower.alarms
	}
	shrink := b.followShrink(rev)
	if b.hasCollapsed(shrink.Bytes, rev) {
		base, err := b.oldestSince(ctx, shrink.Since)
		if err != nil {
			return nil, err
		}
		alarms = append(alarms, alarm{base, ledger.Shrunk, b.collapse(shrink.Bytes, rev, "over its last backups")})
	}
	if len(alarms) == 0 {
		rev.Drift, rev.DailyDrift, rev.Shrink = drift, daily, shrink
		return nil, nil
	}
	for _, d := range []manifest.Drift{drift, daily} {
		if d.Suspect {
			base, err := b.oldestSince(ctx, d.Since)
			if err != nil {
				return nil, err
			}
			alarms = append(alarms, alarm{revision: base, why: ledger.SlowChange})
		}
	}
	return alarms, nil
}

// judgeStep holds rev against its parent alone, and says how many of that one's files it has lost.
func (b *attempt) judgeStep(ctx context.Context, rev *manifest.Revision, found findings) (lost int64, _ []alarm, _ error) {
	before := b.parent.Totals
	loss := loss{files: found.Rewritten + found.Removed}
	if b.isMost(loss) || b.asked.PinFor >= 0 && isLarge(found.Removed, found.RemovedBytes, before) {
		if exact, err := b.lossSince(ctx, b.parent, rev); err == nil {
			loss = exact
		} else if !objectio.IsDamage(err) {
			return 0, nil, err
		}
	}
	return loss.files, b.alarmFor(rev, loss), nil
}

func (b *attempt) isMost(l loss) bool {
	had := b.parent.Totals.Files - l.logs
	return had >= massChangeFloor && 2*l.files > had
}

// alarmFor returns the alarm that one step's loss raises, if any.
func (b *attempt) alarmFor(rev *manifest.Revision, loss loss) []alarm {
	before := b.parent.Totals
	a := alarm{revision: b.parent}
	switch {
	case b.isMost(loss):
		a.why, a.what = ledger.MostChanged, "MOST OF "+b.folder+" HAS BEEN CHANGED OR REMOVED since its last backup"
	case b.asked.PinFor >= 0 && loss.wiped != "":
		a.why, a.what = ledger.Wiped, manifest.Join(b.folder, loss.wiped)+" HAS BEEN WIPED since the last backup"
	case b.asked.PinFor >= 0 && b.hasCollapsed(before.Bytes, rev):
		a.why, a.what = ledger.Shrunk, b.collapse(before.Bytes, rev, "since its last backup")
	default:
		return nil
	}
	return []alarm{a}
}

// hasCollapsed goes by the totals, since a dump is rewritten whole each time that it is made.
func (b *attempt) hasCollapsed(had int64, rev *manifest.Revision) bool {
	return had >= b.byteFloor(rev) && rev.Totals.Bytes <= had/collapseShare
}

func (b *attempt) byteFloor(rev *manifest.Revision) int64 {
	if rev.Totals.Files < b.parent.Totals.Files {
		return removalFloor
	}
	return shrinkFloor
}

func (b *attempt) collapse(had int64, rev *manifest.Revision, when string) string {
	return fmt.Sprintf("%s HAS SHRUNK from %s to %s %s", b.folder, humanize.IBytes(uint64(had)), humanize.IBytes(uint64(rev.Totals.Bytes)), when)
}

// followShrink goes on with the parent's shrinking, or starts anew, or returns none.
func (b *attempt) followShrink(rev *manifest.Revision) manifest.Shrink {
	p := b.parent
	for _, s := range []manifest.Shrink{p.Shrink, {Since: p.Sequence, Bytes: p.Totals.Bytes, Began: rev.Time.Unix()}} {
		if s.Bytes >= b.byteFloor(rev) && s.GoesOn(rev.Totals.Bytes, p.Sequence+1, rev.Time, rev.Time) {
			return s
		}
	}
	return manifest.Shrink{}
}

// oldestSince returns the revision with that sequence number, or failing that the oldest after it.
// It passes over what this key may not build on, since another write-only key can give junk that number. The parent is the last resort.
func (b *attempt) oldestSince(ctx context.Context, sequence uint64) (*manifest.Revision, error) {
	since := slices.DeleteFunc(b.rows(), func(row *ledger.Row) bool { return row.Sequence < sequence })
	_, rev, err := b.view.FirstThat(ctx, since, b.view.Ledger.Judge.MayBuildOn)
	return cmp.Or(rev, b.parent), err
}

// driftFollower adds the step files that rev has lost to the changes that are going on.
type driftFollower struct {
	*attempt
	rev  *manifest.Revision
	step int64
	// exact has how many files rev has lost since each revision that it has been compared with.
	exact  map[string]int64
	alarms []alarm
}

// follow goes on with last, or starts a drift that began at that time, or returns none.
func (f *driftFollower) follow(ctx context.Context, last manifest.Drift, began int64) (manifest.Drift, error) {
	goesOn := func(d manifest.Drift) bool {
		return d.Files >= driftFloor && d.GoesOn(f.parent.Sequence+1, f.rev.Time, f.rev.Time)
	}
	d := last
	d.Lost += f.step
	if f.step > 0 && goesOn(d) && d.Lost*suspectShare >= d.Files {
		base, err := f.oldestSince(ctx, d.Since)
		if err != nil {
			return d, err
		}
		// The sum counts a file each time that it changes, and only different files matter.
		lost, err := f.compare(ctx, base)
		switch {
		case err != nil && !objectio.IsDamage(err):
			return d, err
		case err != nil:
		case base.Sequence == d.Since:
			d.Lost = lost
		default: // The revision from before it is forgotten, so the count starts later.
			d = manifest.Drift{Since: base.Sequence, Files: base.Totals.Files, Lost: lost, Began: began}
			if last.Lost = 0; base.ID == f.parent.ID {
				last.Lost = d.Lost
			}
		}
		if d.Files >= driftFloor && 2*d.Lost > d.Files {
			f.alarms = append(f.alarms, alarm{base, ledger.SlowChange, "MOST OF " + f.folder + " HAS BEEN CHANGED OR REMOVED over its last backups"})
		}
		d.Suspect = d.Suspect || d.Lost > max(last.Lost, f.step) && d.Lost >= massChangeFloor && d.Lost*suspectShare >= d.Files
	}
	if !goesOn(d) {
		d = manifest.Drift{Since: f.parent.Sequence, Files: f.parent.Totals.Files, Lost: f.step, Began: began}
	}
	if !goesOn(d) {
		return manifest.Drift{}, nil
	}
	// One large step is for the drift by revisions to hold, which begins closer to it.
	d.Suspect = d.Suspect || began == 0 && f.step*suspectStep >= d.Files
	return d, nil
}

// compare says how many of a revision's files are lost.
func (f *driftFollower) compare(ctx context.Context, base *manifest.Revision) (int64, error) {
	if _, known := f.exact[base.ID]; !known {
		loss, err := f.lossSince(ctx, base, f.rev)
		if err != nil {
			return 0, err
		}
		f.exact[base.ID] = loss.files
	}
	return f.exact[base.ID], nil
}
