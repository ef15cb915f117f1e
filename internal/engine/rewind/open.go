// Package rewind opens a vault as its bucket held it at an earlier time, and makes that state current again.
package rewind

import (
	"context"
	"errors"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/keystore"
)

// Open unlocks the vault on b as it was at a time, for reading. It has neither the cache nor this machine's
// memory: to those, an earlier state is a rollback.
func Open(ctx context.Context, b backend.Backend, at time.Time, opt session.Options) (*session.Vault, error) {
	past, err := history.At(ctx, b, at)
	if err != nil {
		return nil, err
	}
	return open(ctx, past, opt)
}

func open(ctx context.Context, past *history.Past, opt session.Options) (*session.Vault, error) {
	if past.Misdated != "" && !opt.AcceptRollback {
		return nil, hint.With(hint.Errorf(errors.ErrUnsupported, "the store's dates do not tell in which order the versions of %s came", past.Misdated),
			"to go by them all the same, add --accept-rollback, and check the result with quire verify")
	}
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
	now := past.Own[keystore.Name].Current()
	unopened := errors.Is(err, session.ErrWrongPassphrase) || opt.AcceptRollback && err != nil
	if !unopened || now == nil || history.Same(now, past.Shown(past.Own[keystore.Name])) {
		return v, err
	}
	// The passphrase may have changed since. No key is ever dropped, so today's open that time too.
	if err := past.ShowKeys(ctx, now); err != nil {
		return nil, err
	}
	if v, failure := session.Open(ctx, past, opt); failure == nil {
		return v, nil
	}
	return nil, err
}

// Narrow comes before a job that judges every pack of a vault. If v shows an earlier time, it leaves
// out the later packs, but for those into which a prune has moved something of that time.
func Narrow(ctx context.Context, v *session.Vault) error {
	past, ok := backend.As[*history.Past](v.Store)
	if !ok {
		return nil
	}
	later := past.LaterPacks()
	if len(later) == 0 {
		return nil
	}
	j, err := tamper.JobOn(ctx, v, past)
	if err != nil {
		return err
	}
	defer j.Close()
	uses, err := tamper.UsesOf(ctx, j, j.State.Current())
	if err != nil {
		return err
	}
	needed, err := uses.Among(ctx, later)
	if err == nil {
		past.Narrow(needed)
	}
	return err
}
