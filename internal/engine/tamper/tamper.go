// Package tamper finds out whether someone has hidden or replaced objects that a vault needs, in a bucket
// that keeps versions. A job that deletes or signs asks first: deleting takes every version, the good one too.
package tamper

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
)

// Clearance is a bucket in which nothing was amiss. A nil one is a store with no versions to show.
type Clearance struct {
	bucket *history.Bucket
	survey *history.Survey
	undo   undo
}

// Check fails if an object that matters is hidden or replaced, or was while w read it. So it comes after the reading. Consequence starts the error's sentence.
func Check(ctx context.Context, w *session.View, consequence string) (*Clearance, error) {
	b, err := history.Of(w.Store)
	var s *history.Survey
	if err == nil {
		s, err = b.Survey(ctx, w.Ledger, ledger.EndOfTime, nil)
	}
	// Credentials that cannot list versions cannot delete one either.
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, backend.ErrDenied) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	grave, err := Grave(ctx, w, b, s)
	switch {
	case err != nil:
		return nil, err
	case len(grave) > 0:
		return nil, ExplainWithRemedy(ctx, w, b, consequence, grave)
	}
	c := &Clearance{bucket: b, survey: s}
	// A pin, say, may have been hidden only while the log was listed.
	for _, v := range s.Restored {
		misread, err := w.Ledger.Misread(ctx, v)
		if err != nil {
			return nil, err
		}
		name := object.Parse(v.Name)
		matters := name.Kind.InLog() && (!name.IsSpare || name.Kind == object.Pin && w.Store.HasParity())
		if matters && (misread || !w.State.Listed(name)) {
			return nil, changedMeanwhile(consequence, v.Name)
		}
	}
	c.undo, err = findUndo(ctx, w, s.Recovered)
	return c, err
}

// Explain returns a history.TamperedError, with a remedy that takes the moment before it began.
func Explain(r *report.Reporter, consequence string, changes history.Changes, remedy report.Action) error {
	tampered := changes.Err()
	return r.With(fmt.Errorf("%s%w", consequence, tampered), remedy, history.Stamp(history.Before(tampered.First)))
}

// ExplainWithRemedy is Explain with the usual remedy, unless the changes may be those of a recovery whose marker has lost its date or its proof.
// To go back to before that one would set aside all that has been backed up since.
func ExplainWithRemedy(ctx context.Context, w *session.View, b *history.Bucket, consequence string, changes history.Changes) error {
	tampered := changes.Err()
	for h, err := range b.Histories(ctx, object.RecoveryPrefix) {
		if err != nil {
			return err
		}
		if v := h.First(); v != nil && object.KindOf(v.Name) == object.Recovery && !v.Modified.Before(tampered.First) && w.Ledger.Judge.OnceByFullKey(v.Name) {
			return w.Report.With(fmt.Errorf("%s%w", consequence, tampered), report.AcceptIfRecovered, history.Stamp(history.Before(tampered.First)), history.Stamp(v.Modified))
		}
	}
	return Explain(w.Report, consequence, changes, report.RecoverAsOf)
}

// Grave returns the changes that matter to the vault that w sees.
func Grave(ctx context.Context, w *session.View, b *history.Bucket, s *history.Survey) (history.Changes, error) {
	grave, data := maps.Clone(s.Changes), map[string]bool{}
	maps.DeleteFunc(grave, func(text string, _ history.Change) bool {
		name := object.Parse(text)
		if name.Kind.IsData() && !name.IsSpare {
			data[text] = true
		}
		// A forget deletes every version of a revision. Its marker excuses no hidden one, since it may come from a copy or from another time.
		row := w.State.Row(name.Revision)
		return row != nil && row.Forgotten && name.Kind != object.Revision && w.State.PinOf(row.ID, w.Tuning.Now()) == nil ||
			name.Kind == object.Table || // A false one is not believed, and a prune makes it anew.
			name.Kind == object.KeyRecord && name.Number < w.Keys.File.Serial ||
			(name.IsSpare || name.Kind.IsParity()) && !w.Store.HasParity()
	})
	if len(data) == 0 {
		return grave, nil
	}
	whole, err := session.NewView(ctx, w.On(b.Undone(w.Store, s.Changes)), false)
	if err != nil {
		return nil, err
	}
	defer whole.Close()
	if !whole.State.HoldsAll(w.State) { // Someone may have hidden a revision from just this listing.
		return nil, report.ErrOvertaken
	}
	marks, err := usage.Of(ctx, whole, whole.State.Current())
	if err != nil {
		return nil, err
	}
	needed, err := marks.Needed(ctx, data, (&Clearance{bucket: b, survey: s}).Unchanged)
	maps.DeleteFunc(grave, func(name string, _ history.Change) bool { return data[name] && !needed[name] && marks.Damage == nil })
	return grave, err
}

// Unchanged is a packfile.Unchanged.
func (c *Clearance) Unchanged(ctx context.Context, name string) (bool, error) {
	if c == nil {
		return true, nil
	}
	return c.bucket.Unchanged(ctx, name, c.survey.Recovered)
}

// Keeps reports whether a hidden or replaced version must stay, whatever uses it: its name was in order at
// the check, so it may have been hidden since, or a recovery that can be undone has set it aside.
func (c *Clearance) Keeps(l backend.Leftover) bool {
	return c != nil && (!c.survey.Superseded.Has(l.Name) || c.Undoable() && !l.Modified.After(c.survey.Recovered))
}

// FirstArrivals returns when the bucket first received each revision. A listing has the last time, which anyone who can write can move.
func (c *Clearance) FirstArrivals(ctx context.Context) (map[string]time.Time, error) {
	if c == nil {
		return nil, nil
	}
	arrivals := map[string]time.Time{}
	// A record that a repair has put back is dated by its spare or its confirmation.
	for _, prefix := range []string{object.RevisionPrefix, object.SpareOf(object.RevisionPrefix)} {
		for h, err := range c.bucket.Histories(ctx, prefix) {
			if err != nil {
				return nil, err
			}
			name, first := object.Parse(h[0].Name).Revision.Name(), h.First()
			if first != nil && (arrivals[name].IsZero() || first.Modified.Before(arrivals[name])) {
				arrivals[name] = first.Modified
			}
		}
	}
	return arrivals, nil
}

// RevisionHiddenSince reports whether anyone, a recovery too, has hidden a revision since the check.
func (c *Clearance) RevisionHiddenSince(ctx context.Context) (bool, error) {
	if c == nil {
		return false, nil
	}
	for h, err := range c.bucket.Histories(ctx, object.RevisionPrefix) {
		if err != nil || h[0].Marker && object.KindOf(h[0].Name) == object.Revision && !c.survey.Superseded.Has(h[0].Name) {
			return err == nil, err
		}
	}
	return false, nil
}

// SetAside reports whether a recovery has hidden the named object on purpose.
func (c *Clearance) SetAside(name string) bool { return c != nil && c.survey.SetAside.Has(name) }
