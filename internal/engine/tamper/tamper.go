// Package tamper finds out whether someone has hidden or replaced objects that a vault needs, in a bucket
// that keeps versions. A job that deletes asks first: deleting takes every version, the good one too.
package tamper

import (
	"context"
	"errors"
	"maps"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// Grace is how long after a recovery the versions from before it are kept, so that it can be undone.
const Grace = 30 * 24 * time.Hour

// Clearance is a bucket in which nothing was amiss. A nil one is a store with no versions to show.
type Clearance struct {
	survey  *history.Survey
	inGrace bool
}

// Check fails if an object that matters is hidden or replaced. Consequence starts the error's sentence.
func Check(ctx context.Context, j *session.Job, consequence string) (*Clearance, error) {
	b, err := history.Of(j.Store)
	var s *history.Survey
	if err == nil {
		s, err = b.Survey(ctx, j.Ledger, ledger.EndOfTime, nil)
	}
	// Credentials that cannot list versions cannot delete one either.
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, backend.ErrDenied) {
		return nil, nil
	}
	if err == nil {
		err = Judge(ctx, j, b, s.Changes, consequence)
	}
	if err != nil {
		return nil, err
	}
	return &Clearance{s, !s.Recovered.IsZero() && j.Tuning.Now().Sub(s.Recovered) < Grace}, nil
}

// Judge fails if one of the changes matters to the vault that j sees.
func Judge(ctx context.Context, j *session.Job, b *history.Bucket, changes history.Changes, consequence string) error {
	forgotten := map[string]bool{}
	for _, row := range j.State.Rows {
		forgotten[row.Name()] = row.Forgotten
	}
	grave, contents := maps.Clone(changes), map[string]bool{}
	maps.DeleteFunc(grave, func(name string, _ history.Change) bool {
		revision, _ := ledger.Subject(history.Original(name))
		record, isRecord := keystore.ParseRecord(name)
		if history.IsPack(name) || files.IsObject(name) {
			contents[name] = true
		}
		isCover := strings.HasPrefix(name, parity.Prefix) || strings.HasPrefix(name, parity.SparePrefix)
		return !session.IsOurs(name) || forgotten[revision] || isRecord && record.Serial < j.Keys.File.Serial || isCover && j.Parity() == 0
	})
	if len(contents) > 0 {
		whole, err := JobOn(ctx, j.Vault, b.Undone(j.Store, changes))
		if err != nil {
			return err
		}
		defer whole.Close()
		uses, err := UsesOf(ctx, whole, whole.State.Current())
		if err != nil {
			return err
		}
		needed, err := uses.Among(ctx, contents)
		if err != nil {
			return err
		}
		maps.DeleteFunc(grave, func(name string, _ history.Change) bool { return contents[name] && !needed[name] && uses.Damage == nil })
	}
	if len(grave) == 0 {
		return nil
	}
	return grave.Explain(session.ErrDamaged, consequence, j.Opt.Argument())
}

// Undoable reports whether a recovery is so recent that all from before it stays.
func (c *Clearance) Undoable() bool { return c != nil && c.inGrace }

// Spares reports whether a hidden or replaced version must stay, whatever uses it: it has become
// one since the check, or a recent recovery has set it aside.
func (c *Clearance) Spares(l backend.Leftover) bool {
	return c != nil && !l.Unfinished && (!c.survey.Layered.Has(l.Name) || c.inGrace && !l.Modified.After(c.survey.Recovered))
}

// SetAside reports whether a recovery has hidden the named object on purpose.
func (c *Clearance) SetAside(name string) bool { return c != nil && c.survey.SetAside.Has(name) }
