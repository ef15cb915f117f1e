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
	v, err := firstKeys(ctx, past, then, trust.Succeeds, &earlier, func(v *session.Vault) (bool, error) { return v.Keys.Ring.Covers(then.Keys.Ring), nil })
	if v != nil || err != nil {
		return v, err
	}
	// Where two changes have crossed, the loser's file stays and the winner's is deleted in its turn. So that time may show the wrong one.
	doubts, err := countDoubts(ctx, then)
	if doubts > 0 && err == nil {
		v, err = firstKeys(ctx, past, then, trust.Branches, &earlier, func(v *session.Vault) (bool, error) {
			left, err := countDoubts(ctx, v)
			return left < doubts && !then.Keys.Ring.Covers(v.Keys.Ring), err
		})
	}
	return cmp.Or(v, then), err
}

// firstKeys has past show the latest key file that is related to earlier, opens, and is accepted. It returns nil if there is none.
func firstKeys(ctx context.Context, past *history.Past, then *session.Vault, related func(later, earlier *crypt.KeyFile) bool, earlier *crypt.KeyFile,
	accept func(*session.Vault) (bool, error),
) (*session.Vault, error) {
	before := past.LaterKeys()
	later, err := past.Bucket.KeyFilesThat(ctx, past.Own[object.KeyFileName], related, earlier)
	for i := 0; err == nil && i < len(later); i++ {
		if err := past.ShowKeys(ctx, &later[i]); err != nil {
			return nil, err
		}
		switch v, err := session.Open(ctx, past, then.Opt); {
		case err == nil && v.Keys.Fault == nil && related(v.Keys.File, earlier):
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
