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
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/ledger"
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
	v.RememberPlace()
	if len(v.Keys.Records) > 1 {
		v.PurgeKeys(ctx)
	}
	return v.PutReserve(ctx)
}

var errOccupied = errors.New("the location is in use")

// isLitter is true of what systems leave in any directory or on any disk, and of what a trial of the store could not delete.
func isLitter(name string) bool {
	top, _, _ := strings.Cut(name, "/")
	switch strings.ToLower(top) {
	case "lost+found", ".ds_store", "thumbs.db", "desktop.ini", ".bzempty", ".fseventsd", ".spotlight-v100",
		".trashes", ".temporaryitems", "system volume information", "$recycle.bin", "":
		return true
	}
	return strings.HasPrefix(top, contract.ScratchPrefix)
}

// CheckVacant allows only litter and what an unfinished creation leaves.
func (s *Settings) CheckVacant(ctx context.Context, b backend.Backend) error {
	var other string
	const enough = 100
	seen := 0
	for object, err := range b.List(ctx, "") {
		if err != nil {
			return err
		}
		name := object.Name
		if _, record := keystore.ParseRecord(name); record || isLitter(name) || strings.HasPrefix(name, ledger.BeginPrefix) || name == ReserveName {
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
		return hint.With(hint.Errorf(ErrDamaged, "%s holds a vault's objects, but no %s", s.Name(), keystore.Name),
			"put it back with: quire recover %s, or from an exported copy with: quire key import %[1]s", s.Argument())
	}
	return hint.With(hint.Errorf(errOccupied, "%s has other things in it, such as %s, so no vault is created there", s.Name(), other),
		"give the vault a directory of its own")
}

func IsOurs(name string) bool {
	return name == keystore.Name || strings.HasPrefix(name, OwnPrefix) || files.IsObject(name)
}

const OwnPrefix = ".quire/"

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
	return hint.Errorf(ErrNoVault, "there is no vault at %s", cmp.Or(v.Opt.Location, "that location"))
}
