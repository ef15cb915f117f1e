package rewind

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/commit"
	"github.com/quire-backup/quire/internal/engine/cover"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
)

// absurd is past every serial that counting reaches. To honour one would use up the rest.
const absurd = 1 << 40

// Result is explained by sync.RewindResult.
type Result struct {
	Restored, BytesRestored int64
	Hidden, RevisionsHidden int64
	Undo                    time.Time
}

// Recover makes the vault on b what it was at a time, and returns it. It only adds versions and markers,
// so it can be run again after a stop, and be undone by another. If some revision is not whole, ErrDamaged comes beside the result.
func Recover(ctx context.Context, b backend.Backend, at time.Time, opt session.Options, dryRun bool) (*session.Vault, Result, error) {
	past, err := pastAt(ctx, b, at, report.New(opt.Report))
	if err != nil {
		return nil, Result{}, err
	}
	then, err := open(ctx, past, opt)
	if err == nil {
		then, err = withLaterKeys(ctx, past, then)
	}
	if err == nil {
		err = showRewrites(ctx, past, then)
	}
	if err != nil {
		return nil, Result{}, err
	}
	if past.LaterKeys() != nil {
		warnOfLaterKeys(then)
	}
	now, err := session.New(ctx, b, opt)
	if err != nil {
		return nil, Result{}, err
	}
	now.Use(then.Keys)
	if err := cmp.Or(now.NeedFull("recover a vault"), now.MayChange(backend.Write|backend.Remove)); err != nil {
		return nil, Result{}, err
	}
	if err := Narrow(ctx, then); err != nil {
		return nil, Result{}, err
	}
	if err := checkKeysSuffice(ctx, past, then); err != nil {
		return nil, Result{}, err
	}
	if err := checkSound(ctx, past, then); err != nil {
		return nil, Result{}, err
	}
	p, err := makePlan(ctx, past)
	if err == nil {
		err = p.checkReadable(ctx, then, dryRun)
	}
	if err == nil {
		err = warnOfEmptied(ctx, then, p)
	}
	if err != nil {
		return nil, Result{}, err
	}
	if dryRun {
		return then, p.Result, checkWhole(ctx, then, report.Verify)
	}
	var damage error
	if err = p.carryOut(ctx, now); err == nil {
		damage, err = p.heal(ctx, past, now)
	}
	if err == nil {
		err = settle(ctx, past, now, p)
	}
	if err != nil {
		advice := cmp.Or(hint.Of(err), "nothing is lost: run the same command again")
		return nil, Result{}, hint.With(fmt.Errorf("the recovery is unfinished: %w", err), "%s", advice)
	}
	return now, p.Result, cmp.Or(checkWhole(ctx, now, report.UndoRecovery, history.Stamp(p.Undo)), damage)
}

// warnOfEmptied tells of the folders in which every revision is either forgotten or to be set aside.
func warnOfEmptied(ctx context.Context, then *session.Vault, p *plan) error {
	if p.RevisionsHidden == 0 {
		return nil
	}
	state, err := then.NewLedger().Read(ctx)
	if err != nil {
		return err
	}
	emptied := map[string]bool{}
	for _, name := range p.laterRevisions {
		if state.LastSequence(name.Folder) > 0 && len(state.Folder(name.Folder)) == 0 {
			emptied[name.Folder] = true
		}
	}
	if len(emptied) > 0 {
		then.Report.Warn(hint.With(fmt.Errorf("the recovery leaves no revision of %s: the earlier ones have been forgotten, and it sets the later ones aside", human.Count(len(emptied), "folder")),
			"those stay in the bucket until you back up again or forget them; restore what you need with --as-of %s", history.Stamp(p.Undo)))
	}
	return nil
}

// checkWhole looks whether all that the vault's revisions need is there. It reads no contents.
func checkWhole(ctx context.Context, v *session.Vault, remedy report.Action, args ...string) error {
	lost, err := verify.Lost(ctx, v.Parts)
	if err != nil || len(lost) == 0 {
		return err
	}
	return v.Report.With(hint.Errorf(report.ErrDamaged, "the state of that time is damaged in %s, the first of them %s: %v",
		human.Count(len(lost), "place"), cmp.Or(lost[0].Path, "in no file"), lost[0].Err), remedy, args...)
}

// checkSound refuses a time at which the harm had begun: the recovery would pass it for the owner's wish.
func checkSound(ctx context.Context, past *history.Past, then *session.Vault) error {
	if then.Opt.AcceptRollback {
		return nil
	}
	w, err := session.NewView(ctx, then.On(past), false)
	if err != nil {
		return err
	}
	defer w.Close()
	s, err := past.Bucket.Survey(ctx, w.Ledger, past.At, nil)
	if err != nil {
		return err
	}
	if then.Keys.Fault != nil {
		change, err := past.Bucket.KeyChange(ctx, past.At, then.Opt.Passphrase)
		if err != nil {
			return err
		} else if change != nil {
			s.Changes[object.KeyFileName] = *change
		}
	}
	grave, err := tamper.Grave(ctx, w, past.Bucket, s)
	if err != nil || len(grave) == 0 {
		return err
	}
	return tamper.Explain(then.Report, "nothing was changed, because by that time ", grave, report.AcceptOrRecoverAsOf)
}

// settle lets the machines that have seen the later state go on, and then marks the recovery as done.
func settle(ctx context.Context, past *history.Past, v *session.Vault, p *plan) (err error) {
	if v.Keys.Records, err = keystore.Records(ctx, v.KeyStore()); err != nil {
		return err
	}
	serial := v.Memory.Of(v.Keys.ID()).Serial
	for name := range past.Own {
		if r, ok := keystore.ParseRecord(name); ok && r.Serial < absurd {
			serial = max(serial, r.Serial)
		}
	}
	if file := *v.Keys.File; serial > file.Serial {
		file.Serial = serial + 1
		if err := v.Publish(ctx, &file, v.Keys.Ring); err != nil {
			return err
		}
	}
	l := v.NewLedger()
	if err := cmp.Or(skipSequences(ctx, l, p.laterRevisions, commit.SequenceLimit(v.Tuning.Now())), v.Store.KeepReserve(ctx, v.Keys.ID())); err != nil {
		return err
	}
	// Keys that have been retired meanwhile would write a marker that does not count.
	done := func(at time.Time) error { return cmp.Or(p.checkDone(ctx, past, at), v.CheckRekeyed(ctx)) }
	if err := l.MarkRecovered(ctx, past.Bucket, done); err != nil {
		return err
	}
	state, err := l.Read(ctx)
	if err == nil {
		err = secureMarkers(ctx, past, v)
	}
	if err != nil {
		return err
	}
	if was, _ := v.WasSigned(ctx); was && !v.Keys.File.Signed() { // It only adds a warning.
		v.Report.Warn(v.Report.With(errors.New("the vault had no write-only key at that time, so nothing now holds back whoever had one since"), report.Rekey))
	}
	v.Accept(state)
	v.Memory.NotePlace(v.Keys.ID())
	v.Memory.NoteAlarms(state)
	if !v.Store.HasParity() || v.Keys.Fault != nil {
		return nil
	}
	return session.WithLease(ctx, v, session.Needs{Writes: backend.Write}, cover.Complete) // A prune may have replaced that time's parity since.
}

// secureMarkers doubles each pin whose unpin has been hidden, since anyone can put that back.
// It also stores the markers of which there is only a spare. An intruder can have written those, and they would stop a prune.
func secureMarkers(ctx context.Context, past *history.Past, v *session.Vault) error {
	w, err := session.NewView(ctx, v.On(past), false)
	if err != nil {
		return err
	}
	defer w.Close()
	for _, name := range w.Healed() {
		if parsed := object.Parse(name); parsed.Kind.Rules().Authentication == object.Marker && !slices.Contains(w.State.Doubted(), parsed) && err == nil {
			err = v.Store.Put(ctx, name, nil, backend.PutOptions{Durable: true})
		}
	}
	if err != nil {
		return err
	}
	return pinAgain(ctx, past, w, v.NewLedger())
}

// pinAgain doubles each pin that a hidden unpin names, also on the rewrites that have taken its revision's place.
func pinAgain(ctx context.Context, past *history.Past, w *session.View, l *ledger.Ledger) error {
	pins := map[string][]ledger.Pin{}
	for text := range past.Own {
		if name := object.Parse(text); name.Kind == object.Unpin {
			if pin, id := w.State.PinNamedBy(name), name.Revision.ID; pin != nil && !slices.Contains(pins[id], *pin) {
				pins[id] = append(pins[id], *pin)
			}
		}
	}
	if len(pins) == 0 {
		return nil
	}
	loaded, err := w.LoadAll(ctx, w.State.Current())
	all := maps.Clone(pins)
	for _, one := range loaded {
		if rev := one.Revision; rev != nil && rev.Rewrite.Of != "" {
			for _, former := range slices.Compact([]string{rev.Rewrite.Of, rev.Line()}) {
				all[one.ID] = slices.Concat(all[one.ID], pins[former])
			}
		}
	}
	for id, some := range all {
		for i := 0; err == nil && i < len(some); i++ {
			err = l.Pin(ctx, id, some[i].Why, some[i].Until)
		}
	}
	return err
}

// skipSequences takes each folder's numbering past the revisions that were hidden, so that a machine which has seen those finds
// no rollback. It does so with the marker of a forgotten revision that never was: the hidden names are not authenticated, so none is signed.
func skipSequences(ctx context.Context, l *ledger.Ledger, hidden []object.RevisionName, limit uint64) error {
	state, err := l.Read(ctx)
	if err != nil {
		return err
	}
	next := map[string]uint64{}
	for _, name := range hidden {
		if name.Sequence < limit && name.Sequence >= state.LastSequence(name.Folder) {
			next[name.Folder] = max(next[name.Folder], name.Sequence+1)
		}
	}
	return bucket.Each(ctx, slices.Collect(maps.Keys(next)), func(ctx context.Context, folder string) error {
		return l.MarkForgotten(ctx, object.RevisionName{Folder: folder, Origin: l.OriginTag(""), Sequence: next[folder], ID: ledger.NewID()})
	})
}
