package session

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/packfile"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// CheckParity refuses a percentage that a vault cannot have.
func CheckParity(percent int) error {
	if percent != 0 && (percent < parity.Least || percent > parity.Most) {
		return hint.Errorf(ErrInvalid, "parity is from %d%% to %d%%, or 0 for none", parity.Least, parity.Most)
	}
	return nil
}

// Parity is the vault's, in percent.
func (v *Vault) Parity() int { return parity.Percent(v.Keys.File.Requires) }

func (v *Vault) shape() parity.Shape {
	return parity.Shape{Percent: v.Parity(), PackSize: v.Tuning.PackSize}
}

func (v *Vault) setGuard() {
	switch guard := v.Store.guard; {
	case v.Parity() == 0 || v.healed:
		v.Store.guard = nil
	case guard == nil || guard.Shape() != v.shape():
		v.Store.guard = parity.NewGuard(plain{Store: v.Store}, v.shape(), func() string { return v.Cache.TempDir() })
	}
}

func (v *Vault) adopted(name string) {
	if v.Store.guard != nil {
		v.Store.guard.Doubt(name)
	}
}

// Keeper returns what looks after the vault's parity. It leaves archived objects where they are.
func (v *Vault) Keeper() *parity.Keeper {
	k := &parity.Keeper{Shape: v.shape(), Store: plain{Store: v.Store}, TempDir: v.Cache.TempDir}
	if v.Layout() == Packs {
		k.Contents = packfile.ContentPrefix
	}
	return k
}

// Seal stores the parity of all that has been written, and covers what the job took over from
// an interrupted one. It must come before whatever relies on those contents.
func (v *Vault) Seal(ctx context.Context, condemned ledger.Keys) error {
	if v.Store.guard == nil {
		return nil
	}
	doubted, err := v.Store.guard.Seal(ctx)
	if doubted == nil {
		return err
	}
	k := v.Keeper()
	k.Cache = v.Cache
	outcome, err := k.Keep(ctx, parity.Policy{Only: func(name string) bool { return doubted(name) && !condemned.Has(name) }})
	if outcome.Why != nil && !errors.Is(outcome.Why, backend.ErrArchived) {
		v.Opt.Warnf("some earlier contents could not be given parity: %w", outcome.Why)
	}
	return err
}

// Healing returns s as it was written, as far as its parity can tell. It tells healed of each object that is not.
func (s *Store) Healing(healed func(name string)) *Store {
	healer := parity.NewHealer(plain{s, true})
	healer.Healed = healed
	return &Store{Backend: healer}
}

// Healed returns the vault as Store.Healing shows it, for reading alone. It says nothing to the caller.
func (v *Vault) Healed(healed func(name string)) *Vault {
	other := *v
	other.Opt, other.Store, other.healed = &Settings{Options: Options{Location: v.Opt.Location}}, v.Store.Healing(healed), true
	other.Use(v.Keys)
	return &other
}

// WarnOfHealing returns the function that tells, once, that damage was healed on the way.
func (s *Settings) WarnOfHealing() func(name string) {
	var once sync.Once
	return func(name string) {
		once.Do(func() {
			s.Warning(hint.With(fmt.Errorf("%s is damaged, first in %s; what was needed has been healed from its parity on the way", s.Name(), name),
				"mend the vault itself with: quire repair %s", s.Argument()))
		})
	}
}

// startHealing is Start for a job that only reads. It turns to the parity when it meets damage, and not before.
func (v *Vault) startHealing(ctx context.Context) (*Job, error) {
	warn := v.Opt.WarnOfHealing()
	healed, spared := v.Healed(warn), *v
	spared.Ledger = v.LedgerOf(v.Keys.File, v.Keys.Ring)
	spared.Ledger.Spare = healed.Store
	if err := spared.Ledger.NoteSpareRolls(ctx); err != nil {
		return nil, err
	}
	known, state, err := spared.recallAndRead(ctx)
	if err == nil && (!state.Begun || v.rollback(known, state) != nil || slices.ContainsFunc(state.Current(), func(r *ledger.Row) bool { return !r.Stored })) {
		before := state
		if state, err = healed.Ledger.Read(ctx); err == nil && state.Begun && !before.Begun {
			warn(ledger.Prefix)
		}
	}
	if err != nil {
		return nil, err
	}
	j, err := spared.startAt(ctx, known, state, Needs{})
	if err != nil {
		return nil, err
	}
	spare := healed.jobWith(state, j.Health, healed.Cache)
	j.Pages.Spare, j.Contents, j.spare = spare.Pages, layout.WithSpare(j.Contents, spare.Contents), spare
	return j, nil
}
