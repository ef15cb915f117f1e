package keychange

import (
	"context"
	"fmt"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/proof"
)

// Unproven returns the revisions that open, but that a key which no longer counts can have made.
func Unproven(ctx context.Context, v *session.Vault) (revs []index.Revision, err error) {
	j, err := v.Start(ctx, session.Needs{})
	if err != nil {
		return nil, err
	}
	defer j.Close()
	loaded, err := j.LoadAll(ctx, j.State.Current())
	for _, l := range loaded {
		if rev := l.Claimed(); rev != nil && rev.Unproven {
			revs = append(revs, manifest.DescribeRevision(rev))
		}
	}
	return revs, err
}

// Vouch puts the named revisions on a roll, as they are now.
func Vouch(ctx context.Context, v *session.Vault, names []string) (revs []index.Revision, err error) {
	if err := v.NeedFull("vouch for a revision"); err != nil {
		return nil, err
	}
	j, err := v.Start(ctx, session.Needs{Writes: backend.Write, Uncached: true})
	if err != nil {
		return nil, err
	}
	defer j.Close()
	if _, err := tamper.Check(ctx, j, "nothing is vouched for, because "); err != nil {
		return nil, err
	}
	rows := make([]*ledger.Row, len(names))
	for i, name := range names {
		if rows[i], err = j.Pick(ctx, name, session.WithPrefix(j.State.Current(), strings.ToLower(strings.TrimSpace(name)))); err != nil {
			return nil, err
		}
	}
	loaded, err := j.LoadAll(ctx, rows)
	if err != nil {
		return nil, err
	}
	var marks []proof.Mark
	for _, l := range loaded {
		rev := l.Claimed()
		if rev == nil {
			return nil, fmt.Errorf("revision %s: %w", l.ID, l.Damage)
		}
		if rev.Unproven && v.Ledger.Judge == nil {
			return nil, hint.With(fmt.Errorf("revision %s is signed, and the key file is not", l.ID), "first put back the key file that it was made under")
		}
		if rev.Unproven {
			marks, rev.Unproven = append(marks, rev.Mark), false
		}
		revs = append(revs, manifest.DescribeRevision(rev))
	}
	if len(marks) == 0 {
		return revs, nil
	}
	return revs, v.WithRoom(ctx, func() error { return v.Ledger.PutRoll(ctx, v.Keys.File.Serial, proof.Log, marks) })
}
