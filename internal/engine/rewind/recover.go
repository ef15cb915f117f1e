package rewind

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// absurd is past every serial and sequence number that counting or a clock reaches. To honour one would use up the rest.
const absurd = 1 << 40

// Result is explained by sync.RewindResult.
type Result struct {
	Restored, BytesRestored int64
	Hidden, RevisionsHidden int64
	Undo                    time.Time
}

// Recover makes the vault on b what it was at a time, and returns it. It only adds versions and markers,
// so it can be run again after a stop, and be undone by another.
func Recover(ctx context.Context, b backend.Backend, at time.Time, opt session.Options, dryRun bool) (*session.Vault, Result, error) {
	past, err := history.At(ctx, b, at)
	if err != nil {
		return nil, Result{}, err
	}
	then, err := open(ctx, past, opt)
	if err == nil {
		then, err = withLaterKeys(ctx, past, then)
	}
	if err != nil {
		return nil, Result{}, err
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
	if err := checkSound(ctx, past, then); err != nil {
		return nil, Result{}, err
	}
	p, err := makePlan(ctx, past)
	if err != nil {
		return nil, Result{}, err
	}
	if dryRun {
		return then, p.Result, nil
	}
	if err = p.carryOut(ctx, now); err == nil {
		err = settle(ctx, past, now, p)
	}
	if err != nil {
		advice := cmp.Or(hint.Of(err), "nothing is lost: run the same command again")
		return nil, Result{}, hint.With(fmt.Errorf("the recovery is unfinished: %w", err), "%s", advice)
	}
	return now, p.Result, nil
}

// withLaterKeys keeps today's key file if it is a true successor of that time's. To go back would let
// in a passphrase that has been removed since, and drop the keys of a rekey.
func withLaterKeys(ctx context.Context, past *history.Past, then *session.Vault) (*session.Vault, error) {
	keys, before := past.Own[keystore.Name], past.LaterKeys()
	if keys.Current() != nil && !history.Same(keys.Current(), past.Shown(keys)) {
		if err := past.ShowKeys(ctx, keys.Current()); err != nil {
			return nil, err
		}
		switch v, err := session.Open(ctx, past, then.Opt.Options); {
		case err == nil && v.Keys.Fault == nil && v.ID() == then.ID() && v.Keys.File.Serial > then.Keys.File.Serial && v.Keys.Ring.Covers(then.Keys.Ring) &&
			keystore.Follows(v.Keys.File, keystore.Owner(then.Keys.File)):
			then, before = v, keys.Current()
		case errors.As(err, new(session.UnreachableError)), ctx.Err() != nil:
			return nil, cmp.Or(err, ctx.Err())
		}
		if err := past.ShowKeys(ctx, before); err != nil {
			return nil, err
		}
	}
	if before != nil {
		then.Opt.Warning(hint.With(fmt.Errorf("the key file has changed since, and stays as it is, with the keys %s", strings.Join(then.Keys.File.Slots(), ", ")),
			"if one is not yours: quire key remove %s NAME", then.Opt.Argument()))
	}
	return then, nil
}

// checkSound refuses a time at which the harm had begun: the recovery would pass it for the owner's wish.
func checkSound(ctx context.Context, past *history.Past, then *session.Vault) error {
	if then.Opt.AcceptRollback {
		return nil
	}
	s, err := past.Bucket.Survey(ctx, then.Ledger, past.At, nil)
	if err != nil {
		return err
	}
	if then.Keys.Fault != nil {
		change, err := past.Bucket.KeyChange(ctx, past.At, then.Opt.Passphrase)
		if err != nil {
			return err
		} else if change != nil {
			s.Changes[keystore.Name] = *change
		}
	}
	j, err := tamper.JobOn(ctx, then, past)
	if err != nil {
		return err
	}
	defer j.Close()
	if err = tamper.Judge(ctx, j, past.Bucket, s.Changes, "nothing was changed, because by that time "); errors.Is(err, session.ErrDamaged) {
		return hint.With(err, "to take that time as it is, add --accept-rollback; or %s", hint.Of(err))
	}
	return err
}

// settle lets the machines that have seen the later state go on, and then marks the recovery as done.
func settle(ctx context.Context, past *history.Past, v *session.Vault, p *plan) (err error) {
	if v.Keys.Records, err = keystore.Records(ctx, v.KeyStore()); err != nil {
		return err
	}
	serial := v.Recall(v.OwnMemory()).Serial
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
	state, err := v.Ledger.Read(ctx)
	if err != nil {
		return err
	}
	err = bucket.Each(ctx, ledger.Unverified(p.laterRevisions).Rows, func(ctx context.Context, row *ledger.Row) error {
		if known := state.Row(row.ID); row.Sequence >= absurd || known != nil && known.Name() == row.Name() && known.Forgotten && v.Parity() == 0 {
			return nil
		}
		return v.Ledger.SetAside(ctx, row)
	})
	if err = cmp.Or(err, v.KeepReserve(ctx)); err == nil {
		err = v.Ledger.MarkRecovered(ctx, past.Bucket)
	}
	if err == nil {
		state, err = v.Ledger.Read(ctx)
	}
	if err != nil {
		return err
	}
	if was, _ := v.WasSigned(ctx); was && !v.Keys.File.Signed() { // It only adds a warning.
		v.Opt.Warning(hint.With(errors.New("the vault had no write-only key at that time, so nothing now holds back whoever had one since"), "run: quire rekey %s", v.Opt.Argument()))
	}
	v.AcceptState(state)
	v.RememberPlace()
	v.RememberAlarms(state)
	return cover(ctx, v)
}

// cover makes up for the parity that a prune has replaced since. It deletes none.
func cover(ctx context.Context, v *session.Vault) error {
	if v.Parity() == 0 || v.Keys.Fault != nil {
		return nil
	}
	return v.Holding(ctx, session.Needs{Writes: backend.Write}, func(ctx context.Context, h *session.Hold) error {
		k := v.Keeper()
		if err := h.Need(ctx); err != nil {
			return err
		}
		if err := k.KeepSpares(ctx, parity.Policy{}); err != nil {
			return err
		}
		outcome, err := k.Keep(ctx, parity.Policy{})
		if outcome.Why != nil {
			v.Opt.Warnf("some contents could not be given parity: %w", outcome.Why)
		}
		if err != nil {
			return err
		}
		return k.Finish(ctx, nil)
	})
}
