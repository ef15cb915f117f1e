package session

import (
	"context"
	"errors"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// Trial is how some keys fare with what a vault holds.
type Trial struct {
	// Begun is set if the log's first marker counts, and Opened counts the revisions that open.
	Begun  bool
	Opened int
	// Unopened counts the revisions, records of repairs and packs that do not. A prune and a repair seal with the newest keys too.
	Unopened int
}

// TryKeys reads every revision, and the table of every pack.
func (p Parts) TryKeys(ctx context.Context) (t Trial, _ error) {
	l := p.NewLedger()
	state, err := l.Read(ctx)
	if err != nil {
		return t, err
	}
	health, err := l.Health(ctx, state)
	if err != nil {
		return t, err
	}
	for name, why := range health.Unreadable {
		if object.KindOf(name) == object.Replacement && !errors.Is(why, trust.ErrUnproven) {
			t.Unopened++
		}
	}
	loaded, err := l.LoadAll(ctx, p.Cache.Empty(), state.Current())
	for _, l := range loaded {
		if l.Claimed() != nil {
			t.Opened++
		} else if l.Damage != nil && l.Stored {
			t.Unopened++
		}
	}
	for prefix, blocks := range map[string]*crypt.Blocks{object.IndexPrefix: l.Blocks, object.ContentPrefix: crypt.NewBlocks(p.Keys.Ring, crypt.ContentBlock)} {
		if err == nil {
			var n int
			n, err = (&packfile.Store{Backend: p.Store, Limiter: p.Limiter, Prefix: prefix, Judge: l.Judge, Blocks: blocks, Tables: l.Blocks}).Unopened(ctx)
			t.Unopened += n
		}
	}
	t.Begun = state.Begun
	return t, err
}
