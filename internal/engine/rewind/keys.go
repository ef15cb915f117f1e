package rewind

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/store"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// withLaterKeys keeps the latest key file that is a true successor of that time's, even one that has been overwritten. To go back would let
// in a passphrase that has been removed since, and drop the keys of a rekey.
func withLaterKeys(ctx context.Context, past *history.Past, then *session.Vault) (*session.Vault, error) {
	earlier := *then.Keys.File
	if then.Keys.Fault != nil && earlier.Serial > 0 { // A change was under way, and only its record was there. Its key file came later.
		earlier.Serial--
	}
	// Whoever has the keys of an unsigned file can write one that seems to follow it. But they cannot put new keys in another's slot.
	believed := func(file *crypt.KeyFile, onTop bool) bool {
		return onTop || earlier.Signed() || !file.SealedBy(then.Keys.Ring)
	}
	succeeds := func(file *crypt.KeyFile, onTop bool) bool {
		return trust.Succeeds(file, &earlier) && believed(file, onTop)
	}
	branches := func(file *crypt.KeyFile, onTop bool) bool {
		return trust.Branches(file, &earlier) && believed(file, onTop)
	}
	v, err := firstKeys(ctx, past, then.Opt, succeeds, func(v *session.Vault) (bool, error) { return v.Keys.Ring.Covers(then.Keys.Ring), nil })
	if v != nil || err != nil {
		return v, err
	}
	// Where two changes have crossed, the loser's file stays and the winner's is deleted in its turn. So that time may show the wrong one.
	doubts, err := countDoubts(ctx, then)
	if doubts > 0 && err == nil {
		v, err = firstKeys(ctx, past, then.Opt, branches, func(v *session.Vault) (bool, error) {
			left, err := countDoubts(ctx, v)
			return left < doubts && !then.Keys.Ring.Covers(v.Keys.Ring), err
		})
	}
	return cmp.Or(v, then), err
}

// firstKeys has past show the latest key file that fits, opens, and is accepted. It returns nil if there is none.
func firstKeys(ctx context.Context, past *history.Past, opt session.Options, fits func(*crypt.KeyFile, bool) bool, accept func(*session.Vault) (bool, error)) (*session.Vault, error) {
	before := past.LaterKeys()
	later, err := past.KeyFilesThat(ctx, fits)
	for i := 0; err == nil && i < len(later); i++ {
		if err := past.ShowKeys(ctx, &later[i]); err != nil {
			return nil, err
		}
		switch v, err := session.Open(ctx, past, opt); {
		case err == nil && v.Keys.Fault == nil:
			if accepted, err := accept(v); accepted || err != nil {
				return v, err
			}
		case errors.As(err, new(store.UnreachableError)), ctx.Err() != nil:
			return nil, cmp.Or(err, ctx.Err())
		}
		err = past.ShowKeys(ctx, before)
	}
	return nil, err
}

// withLaterPassphrase is for a passphrase that does not open that time's key file, and may have changed since.
// No key is ever dropped, so a later file opens that time too. It returns nil if none does.
func withLaterPassphrase(ctx context.Context, past *history.Past, opt session.Options) (*session.Vault, error) {
	earlier, err := keystore.Read(ctx, past, object.KeyFileName)
	if err == nil && earlier.File != nil {
		succeeds := func(file *crypt.KeyFile, _ bool) bool { return trust.Succeeds(file, earlier.File) }
		v, err := firstKeys(ctx, past, opt, succeeds, func(*session.Vault) (bool, error) { return true, nil })
		if v != nil || err != nil {
			return v, err
		}
	}
	keys := past.Own[object.KeyFileName]
	if err != nil || keys.Current() == nil || history.Same(keys.Current(), past.Shown(keys)) {
		return nil, err
	}
	if err := past.ShowKeys(ctx, keys.Current()); err != nil {
		return nil, err
	}
	v, _ := session.Open(ctx, past, opt) // The caller has the reason why that time's file does not open.
	return v, nil
}

// checkKeysSuffice refuses to go back past new keys that do not open. The pins, rewrites and repairs that were made with those would be hidden.
func checkKeysSuffice(ctx context.Context, past *history.Past, then *session.Vault) error {
	if then.Opt.AcceptRollback || !past.HadRollAfter(then.Keys.File.Serial, ledger.EndOfTime) || !hasLaterWork(past) {
		return nil
	}
	later, err := past.KeyFilesThat(ctx, func(file *crypt.KeyFile, _ bool) bool {
		return trust.Succeeds(file, then.Keys.File) && trust.MayHaveOtherKeys(file, then.Keys.File, then.Keys.Ring)
	})
	if err != nil || len(later) == 0 {
		return err
	}
	return then.Report.With(errors.New("nothing was changed, because the vault has been given new keys since that time, and this passphrase does not open them"), report.LaterPassphraseOrAccept)
}

// hasLaterWork reports whether a revision, a pin, a forgetting, a repair or a pack has been stored since the time.
func hasLaterWork(past *history.Past) bool {
	for name, h := range past.Own {
		kind := object.Parse(name).Kind
		if (kind == object.Revision || kind == object.Pin || kind == object.Forgetting || kind == object.Replacement || kind.IsPack()) && len(h.Until(past.At)) == 0 {
			return true
		}
	}
	return false
}

// countDoubts counts the markers and revisions that v's keys do not prove.
func countDoubts(ctx context.Context, v *session.Vault) (int, error) {
	l := v.NewLedger()
	state, err := l.Read(ctx)
	if err != nil {
		return 0, err
	}
	loaded, err := l.LoadAll(ctx, v.Cache, state.Current())
	doubts := len(state.Doubted())
	for _, l := range loaded {
		if l.Revision == nil || l.Revision.Unproven {
			doubts++
		}
	}
	return doubts, err
}

func warnOfLaterKeys(v *session.Vault) {
	v.Report.Warn(v.Report.With(fmt.Errorf("the key file has changed since, and stays as it is, with the keys %s", strings.Join(v.Keys.File.Slots(), ", ")), report.RemoveStrangeKey))
}
