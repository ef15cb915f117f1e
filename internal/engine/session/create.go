package session

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/parity"
)

const createAttempts = 6

// Create makes a vault at a location that is empty or does not exist yet.
func Create(ctx context.Context, b backend.Backend, opt Options) (*Vault, error) {
	return settle(ctx, b, opt, func(v *Vault) error { return v.create(ctx) })
}

// OpenOrCreate opens the vault on b, or makes one if the location is empty and this
// machine never saw a vault there.
func OpenOrCreate(ctx context.Context, b backend.Backend, opt Options) (*Vault, error) {
	return settle(ctx, b, opt, func(v *Vault) error {
		err := v.open(ctx)
		// A record alone, in an otherwise empty place, is a creation that has not finished.
		if unfinished := err == nil && v.Keys.Stored == nil; !unfinished && !errors.Is(err, keystore.ErrAbsent) {
			return err
		}
		if err != nil && v.FormerVault() != nil {
			return v.ExplainAbsence(ctx)
		}
		if err == nil {
			return v.finishCreation(ctx)
		}
		if err = v.create(ctx); errors.Is(err, ErrExists) {
			return keystore.ErrRival
		}
		return err
	})
}

// settle runs step until it meets no other machine that is doing the same.
func settle(ctx context.Context, b backend.Backend, opt Options, step func(*Vault) error) (*Vault, error) {
	v, err := New(ctx, b, opt)
	for attempt := 1; err == nil; attempt++ {
		if err = step(v); err == nil {
			return v, nil
		}
		if errors.Is(err, keystore.ErrRival) && attempt < createAttempts {
			err = keystore.Pause(ctx, rand.N(v.Tuning.Patience))
		}
	}
	return nil, err
}

func (v *Vault) create(ctx context.Context) error {
	if err := v.Store.Allows(backend.Write); err != nil {
		return err
	}
	if err := v.Opt.CheckVacant(ctx, v.Store); err != nil {
		return err
	}
	passphrase, err := v.Opt.GetPassphrase("")
	if err != nil {
		return err
	}
	ring, file := crypt.NewKeyring(), crypt.NewKeyFile(cmp.Or(v.Opt.Layout, Files))
	file.Requires = parity.Requiring(nil, v.Opt.Parity)
	if err := file.SetSlot(defaultSlot, passphrase, ring, v.Tuning.Cost); err != nil {
		return err
	}
	v.Use(&keystore.Keys{File: file, Ring: ring, Slot: defaultSlot})
	// The marker goes first: a vault without it would look as if it had lost its revisions.
	if err := v.Ledger.Begin(ctx); err != nil {
		return err
	}
	return v.establish(ctx)
}

func (v *Vault) finishCreation(ctx context.Context) error {
	if err := v.Opt.CheckVacant(ctx, v.Store); errors.Is(err, ErrExists) {
		return keystore.ErrRival
	} else if errors.Is(err, ErrDamaged) || errors.Is(err, errOccupied) {
		return nil // It is a vault that has lost its key file, as KeyFault says.
	} else if err = cmp.Or(err, v.MayChange(backend.Write)); err != nil {
		return err
	}
	return v.establish(ctx)
}

func (v *Vault) establish(ctx context.Context) error {
	if err := v.Publish(ctx, v.Keys.File, v.Keys.Ring); err != nil {
		return err
	}
	v.created = true
	v.rememberOwner(v.Keys.File, true)
	v.RememberPlace()
	if len(v.Keys.Records) > 1 {
		v.PurgeKeys(ctx)
	}
	return v.PutReserve(ctx)
}

const copiedWithoutDots = "a copy made with `cp -r vault/*`, or by a program that skips hidden files, lacks the names that start with a dot: copy the whole directory again"

var errOccupied = errors.New("the location is in use")

// CheckVacant allows only litter and what an unfinished creation leaves.
func (s *Settings) CheckVacant(ctx context.Context, b *Store) error {
	var other string
	const enough = 100
	seen := 0
	for object, err := range b.ListAll(ctx, "") {
		if err != nil {
			return err
		}
		name := object.Name
		if _, record := keystore.ParseRecord(name); record || isLitter(name) || strings.HasPrefix(name, ledger.BeginPrefix) ||
			strings.HasPrefix(name, parity.SpareOf(ledger.BeginPrefix)) || name == ReserveName {
			continue
		}
		if seen++; other == "" || IsOurs(name) {
			other = name
		}
		if IsOurs(name) || seen == enough {
			break
		}
	}
	if other == "" {
		return nil
	}
	switch stored, err := keystore.Read(ctx, b, keystore.Name); {
	case err != nil:
		return err
	case !stored.Missing():
		return hint.Errorf(ErrExists, "%s holds a vault already", s.Name())
	case IsOurs(other):
		// A spare that could stand in has been tried by now, so recover has nothing to work with.
		advice := "put it back from an exported copy with: quire key import " + s.Argument()
		for _, err := range b.List(ctx, OwnPrefix) {
			if err != nil {
				return err
			}
			return hint.With(hint.Errorf(ErrDamaged, "%s holds a vault's objects, but no %s", s.Name(), keystore.Name), "%s", advice)
		}
		return hint.With(hint.Errorf(ErrDamaged, "%s holds a vault's objects, but no %s and no %s", s.Name(), keystore.Name, OwnPrefix),
			"%s. If the original is gone, %s", copiedWithoutDots, advice)
	}
	return hint.With(hint.Errorf(errOccupied, "%s has other things in it, such as %s, so no vault is created there", s.Name(), other),
		"give the vault a directory of its own")
}

func (v *Vault) ExplainAbsence(ctx context.Context) error {
	err := v.Opt.CheckVacant(ctx, v.Store)
	if err != nil && !errors.Is(err, errOccupied) && !errors.Is(err, ErrExists) {
		return err
	}
	if former := v.FormerVault(); former != nil {
		now := "is empty now"
		if err != nil {
			now = "holds none now"
		}
		return hint.With(hint.Errorf(ErrNoVault, "%s held a vault on %s and %s", v.Opt.Name(), former.Seen.Local().Format("2 January 2006"), now),
			"is the disk mounted? To start again there, run: quire init %s", v.Opt.Argument())
	}
	absent := hint.Errorf(ErrNoVault, "there is no vault at %s", cmp.Or(v.Opt.Location, "that location"))
	if dir := v.Store.dir(); err == nil && SameFile(dir, dir) { // All of a packs vault is hidden.
		return hint.With(absent, "the directory is empty. If a vault was copied there: %s", copiedWithoutDots)
	}
	return absent
}
