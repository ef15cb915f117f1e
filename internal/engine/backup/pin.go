package backup

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/internal/vault/ledger"
)

// pin comes before the commit: a run that dies between the two raises the alarm again.
func (b *attempt) pin(ctx context.Context, alarms []alarm) error {
	if len(alarms) == 0 || b.asked.PinFor < 0 {
		return nil
	}
	if err := b.lease.Need(ctx); err != nil {
		return err
	}
	now, span, pinned := b.view.Tuning.Now(), cmp.Or(b.asked.PinFor, defaultPin), map[string]bool{}
	// A rewrite writes its forget marker and then looks for pins, so one of the two sees the other.
	for state := b.lease.State; len(alarms) > 0; {
		for _, a := range alarms {
			// Any key may pin, so a pin that ends much sooner does not stand for this one.
			if id := a.revision.ID; state.PinOf(id, now.Add(span-span/100)) == nil && !pinned[id] {
				if err := b.view.Ledger.Pin(ctx, id, a.why, now.Add(span)); err != nil {
					return fmt.Errorf("pinning revision %s: %w", id, err)
				}
			}
			pinned[a.revision.ID] = true
		}
		var err error
		if state, err = b.view.NoteAlarms(ctx); err == nil {
			alarms, err = b.followRewrites(ctx, state, alarms, pinned)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// followRewrites returns the same alarms for the revisions that have taken the places of theirs, but for those that are pinned.
func (b *attempt) followRewrites(ctx context.Context, s *ledger.State, alarms []alarm, pinned map[string]bool) (moved []alarm, _ error) {
	for _, a := range alarms {
		name := b.view.Ledger.NameOf(a.revision)
		if row := s.Row(name); row != nil && !row.Forgotten {
			continue
		}
		loaded, err := b.view.LoadAll(ctx, slices.DeleteFunc(s.Folder(name.Folder), func(r *ledger.Row) bool { return r.Sequence != name.Sequence }))
		if err != nil {
			return nil, err
		}
		loaded = slices.DeleteFunc(loaded, func(l ledger.Loaded) bool { return l.Revision == nil || l.Revision.Line() != a.revision.Line() })
		if len(loaded) == 0 {
			b.view.Report.Warnf("revision %s was forgotten before it could be pinned", name.ID)
		}
		for _, l := range loaded {
			if !pinned[l.ID] {
				moved = append(moved, alarm{revision: l.Revision, why: a.why})
			}
		}
	}
	return moved, nil
}
