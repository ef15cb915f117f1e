// Package rewind opens a vault as its bucket held it at an earlier time, and makes that state current again.
package rewind

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
)

// Open unlocks the vault on b as it was at a time, for reading. It has neither the cache nor this machine's
// memory: to those, an earlier state is a rollback.
func Open(ctx context.Context, b backend.Backend, at time.Time, opt session.Options) (*session.Vault, error) {
	past, err := pastAt(ctx, b, at, report.New(opt.Report))
	if err != nil {
		return nil, err
	}
	v, err := open(ctx, past, opt)
	// A further change may have deleted that time's key file, and a lock may have kept an older one, which cannot open all that was there.
	if err == nil && past.HadRollAfter(v.Keys.File.Serial, at) {
		v, err = withLaterKeys(ctx, past, v)
	}
	if err != nil {
		return nil, err
	}
	return v, showRewrites(ctx, past, v)
}

// showRewrites has past show what has since taken the place of its revisions, which are gone with all their versions.
// A rewrite that was under way then has its later confirmation and pins too.
func showRewrites(ctx context.Context, past *history.Past, v *session.Vault) error {
	later := past.LaterRevisions()
	if len(later) == 0 {
		return nil
	}
	// A false forget marker would keep parity from putting a lost record back.
	past.ShowLater(later)
	w, err := session.NewView(ctx, v.On(past), false)
	if err != nil {
		return err
	}
	past.LeaveOutLater(w.State.Doubted())
	w.Close()
	sequences := map[object.RevisionName]bool{}
	for _, name := range later {
		sequences[sequenceOf(name)] = true
	}
	if w, err = session.NewView(ctx, v.On(past), false); err != nil {
		return err
	}
	defer w.Close()
	rows := slices.DeleteFunc(w.State.Current(), func(r *ledger.Row) bool { return !sequences[sequenceOf(r.RevisionName)] })
	loaded, err := w.LoadAll(ctx, rows)
	loaded = slices.DeleteFunc(loaded, func(l ledger.Loaded) bool { return l.Revision == nil })
	lines, shown := map[string]bool{}, []object.RevisionName(nil)
	show := func(l ledger.Loaded) {
		lines[l.Folder+l.Revision.Line()], shown = true, append(shown, l.RevisionName)
	}
	isRewrite := func(l ledger.Loaded) bool { return l.Revision.Rewrite.Of != "" && !l.FirstArrived().After(past.At) }
	for _, l := range loaded {
		if isRewrite(l) && !l.Forgotten {
			show(l)
		}
	}
	// A later forgetting that has deleted nothing is undone. A record that came after its marker has been put back.
	var undone []object.Name
	slices.SortFunc(loaded, func(a, b ledger.Loaded) int { return b.Arrived.Compare(a.Arrived) })
	for _, l := range loaded {
		if isRewrite(l) && !lines[l.Folder+l.Revision.Line()] && past.CameBefore(l.Name(), l.Forgettings) {
			show(l)
			for _, marker := range l.Forgettings {
				undone = append(undone, object.Parse(marker))
			}
		}
	}
	past.LeaveOutLater(undone)
	for _, l := range loaded { // One that a lock has kept stays forgotten.
		if lines[l.Folder+l.Revision.Line()] && len(past.Own[l.Name()].Until(past.At)) > 0 {
			shown = append(shown, l.RevisionName)
		}
	}
	past.ShowLater(shown)
	return err
}

// sequenceOf is the same for all revisions of a line.
func sequenceOf(name object.RevisionName) object.RevisionName {
	name.ID = ""
	return name
}

// pastAt is history.At, with a remedy for a store that keeps no versions.
func pastAt(ctx context.Context, b backend.Backend, at time.Time, r *report.Reporter) (*history.Past, error) {
	past, err := history.At(ctx, b, at)
	if errors.Is(err, history.ErrNoVersions) {
		return nil, r.With(err, report.UseEarlierRevision)
	}
	return past, err
}

func open(ctx context.Context, past *history.Past, opt session.Options) (*session.Vault, error) {
	if past.Misdated != "" && !opt.AcceptRollback {
		return nil, report.New(opt.Report).With(hint.Errorf(errors.ErrUnsupported, "the store's dates do not tell in which order the versions of %s came", past.Misdated), report.AcceptDates)
	}
	past.ShowStandIns()
	opt.CacheDir, opt.StateDir = "", ""
	if ask := opt.AskPassphrase; ask != nil {
		var answer string
		opt.AskPassphrase = func(id string) (_ string, err error) {
			if answer == "" {
				answer, err = ask(id)
			}
			return answer, err
		}
	}
	v, err := session.Open(ctx, past, opt)
	if unopened := errors.Is(err, report.ErrWrongPassphrase) || opt.AcceptRollback && err != nil; !unopened {
		return v, err
	}
	if v, failure := withLaterPassphrase(ctx, past, opt); v != nil || failure != nil {
		return v, failure
	}
	return nil, err
}

// Narrow comes before a job that judges all of a vault. If v shows an earlier time, it leaves out the later
// markers and records that do not count, and the later or hidden contents but for those that a revision of that time needs.
func Narrow(ctx context.Context, v *session.Vault) error {
	past, ok := backend.As[*history.Past](v.Store)
	if !ok {
		return nil
	}
	w, err := session.NewView(ctx, v.On(past), false)
	if err != nil {
		return err
	}
	defer w.Close()
	prunes, err := w.Ledger.Condemnations(ctx, w.State)
	if err != nil {
		return err
	}
	doubted := slices.Clone(w.State.Doubted())
	for _, c := range prunes {
		if c.Damage != nil {
			doubted = append(doubted, object.Parse(c.Name), object.Parse(c.Name+object.WaitSuffix))
		}
	}
	for name := range w.Health.Unreadable {
		doubted = append(doubted, object.Parse(name))
	}
	junk, err := junkRolls(ctx, w)
	if err != nil {
		return err
	}
	past.LeaveOutLater(append(doubted, junk...))
	going, err := past.StandIns(ctx)
	if err != nil {
		return err
	}
	if len(going) == 0 {
		past.Narrow(going)
		return nil
	}
	condemned := ledger.CondemnedBy(prunes)
	for name := range past.Own {
		if condemned.Has(name) {
			going[name] = true
		}
	}
	uses, err := usage.Of(ctx, w, w.State.Current())
	if err != nil {
		return err
	}
	needed, err := uses.Needed(ctx, going, nil)
	if err != nil {
		return err
	}
	for _, name := range w.Healed() { // Only its spare may be left.
		needed[name] = true
	}
	past.Narrow(needed)
	return nil
}

// junkRolls returns the rolls of which there is only a spare, and that does not open.
func junkRolls(ctx context.Context, w *session.View) (junk []object.Name, _ error) {
	lost := slices.DeleteFunc(w.Healed(), func(name string) bool { return object.KindOf(name) != object.Roll })
	if len(lost) == 0 {
		return nil, nil
	}
	sound, err := w.NewLedger().DamagedRolls(ctx, w.AsHealed(nil).NewLedger())
	for _, name := range lost {
		if !slices.Contains(sound, name) {
			junk = append(junk, object.Parse(name))
		}
	}
	return junk, err
}
