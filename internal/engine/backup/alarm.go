package backup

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

// defaultPin is how long a mass change pins the revision before it.
const defaultPin = 90 * day

const day = 24 * time.Hour

const (
	// massChangeFloor is the fewest files of which "most" means anything in one step, and
	// driftFloor in several: a small folder is soon all rewritten by honest work.
	massChangeFloor, driftFloor = 5, 20
	// Change counts as going on while it takes one in driftPace of the files for each
	// revision, and as suspect from one in suspectShare, or one in suspectStep in a single step.
	driftPace, suspectShare, suspectStep = 25, 10, 4
)

// alarm is a reason to pin a revision.
type alarm struct {
	revision, why string
	// what is a sentence for the warning.
	what string
}

// judgeChange holds rev against the revisions before it, and sets its Drift. It reads
// the index only where the pipeline's counts leave an alarm possible.
func (b *attempt) judgeChange(ctx context.Context, rev *manifest.Revision, found findings) ([]alarm, error) {
	before, step := b.parent.Totals, found.Rewritten+found.Removed
	most := func(lost int64) bool { return before.Files >= massChangeFloor && 2*lost > before.Files }
	alarms := []alarm{{b.parent.ID, ledger.MostChanged, "MOST OF " + b.folder + " HAS BEEN CHANGED OR REMOVED since its last backup"}}
	loss := loss{files: step}
	if b.asked.DryRun { // It has no tree to compare.
		loss.files -= found.Moved
	} else if most(step) || b.asked.PinFor >= 0 && isLarge(found.Removed, found.RemovedBytes, before) {
		if exact, err := b.lossSince(ctx, b.parent, rev); err == nil {
			loss = exact
		} else if !objectio.IsDamage(err) {
			return nil, err
		}
	}
	switch {
	case most(loss.files):
	case b.asked.PinFor < 0 || b.asked.DryRun:
		return nil, nil
	case loss.wiped != "":
		alarms[0].why, alarms[0].what = ledger.Wiped, manifest.Join(b.folder, loss.wiped)+" HAS BEEN WIPED since the last backup"
	default:
		return b.followDrift(ctx, rev, loss.files)
	}
	if base := b.driftBase(b.parent.Drift); b.parent.Drift.Suspect && base != nil && base.ID != b.parent.ID {
		alarms = append(alarms, alarm{revision: base.ID, why: ledger.SlowChange})
	}
	return alarms, nil
}

// driftBase returns the revision from before a drift, or failing that the oldest since.
func (b *attempt) driftBase(d manifest.Drift) *ledger.Row {
	rows := b.rows()
	if i := slices.IndexFunc(rows, func(r *ledger.Row) bool { return r.Stored && r.Sequence >= d.Since }); i >= 0 {
		return rows[i]
	}
	return nil
}

// followDrift adds the files that this backup lost to the change that is going on, or starts anew.
func (b *attempt) followDrift(ctx context.Context, rev *manifest.Revision, step int64) ([]alarm, error) {
	last := b.parent.Drift
	goesOn := func(d manifest.Drift) bool {
		return d.Files >= driftFloor && d.Lost*driftPace >= d.Files*(int64(b.parent.Sequence-d.Since+1)-d.Extra)
	}
	// However often a watch commits, it must notice what a daily backup would.
	var extra int64
	if b.asked.Entering != nil && rev.Time.Truncate(day).Equal(b.parent.Time.Truncate(day)) {
		extra = 1
	}
	d := last
	d.Lost, d.Extra = d.Lost+step, d.Extra+extra
	if row := b.driftBase(d); row != nil && step > 0 && goesOn(d) && d.Lost*suspectShare >= d.Files {
		// The sum counts a file each time that it changes, and only different files matter.
		base, err := b.Load(ctx, row)
		var exact loss
		if err == nil {
			exact, err = b.lossSince(ctx, base, rev)
		}
		switch {
		case err != nil && !objectio.IsDamage(err):
			return nil, err
		case err != nil:
		case row.Sequence == d.Since:
			d.Lost = exact.files
		default: // The revision from before it is forgotten, so the count starts later.
			d = manifest.Drift{Since: row.Sequence, Files: base.Totals.Files, Lost: exact.files, Extra: min(d.Extra, int64(b.parent.Sequence-row.Sequence+1))}
			if last.Lost = 0; row.ID == b.parent.ID {
				last.Lost = d.Lost
			}
		}
		if d.Files >= driftFloor && 2*d.Lost > d.Files {
			return []alarm{{row.ID, ledger.SlowChange, "MOST OF " + b.folder + " HAS BEEN CHANGED OR REMOVED over its last backups"}}, nil
		}
		d.Suspect = d.Suspect || d.Lost > max(last.Lost, step) && d.Lost >= massChangeFloor && d.Lost*suspectShare >= d.Files
	}
	if !goesOn(d) {
		d = manifest.Drift{Since: b.parent.Sequence, Files: b.parent.Totals.Files, Lost: step, Extra: extra}
	}
	if d.Suspect = d.Suspect || step*suspectStep >= d.Files; goesOn(d) {
		rev.Drift = d
	}
	return nil, nil
}

// pin comes before the commit: a run that dies between the two raises the alarm again.
func (b *attempt) pin(ctx context.Context, alarms []alarm) error {
	if len(alarms) == 0 || b.asked.PinFor < 0 {
		return nil
	}
	if err := b.hold.Need(ctx); err != nil {
		return err
	}
	now, state := b.Tuning.Now(), b.hold.State
	for _, a := range alarms {
		if state.PinOf(a.revision, now) == nil {
			if err := b.Ledger.Pin(ctx, state, a.revision, a.why, now.Add(cmp.Or(b.asked.PinFor, defaultPin))); err != nil {
				return fmt.Errorf("pinning revision %s: %w", a.revision, err)
			}
		}
	}
	b.RememberAlarms(state)
	return nil
}
