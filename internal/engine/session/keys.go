package session

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/keystore"
)

const (
	defaultSlot = "default"
	MaxSlotName = 64
)

// KeyStore is the store as whatever lists key records must see it.
func (v *Vault) KeyStore() backend.Backend { return keystore.Genuine(v.Store, v.Keys.File) }

func (v *Vault) Publish(ctx context.Context, file *crypt.KeyFile, ring *crypt.Keyring) error {
	keys, err := keystore.Publish(ctx, v.KeyStore(), keystore.Change{
		Stored: v.Keys.Stored, File: file, Basis: v.Keys.Ring, Ring: ring, Patience: v.Tuning.Patience,
	})
	if err != nil {
		return err
	}
	keys.Slot = v.Keys.Slot
	v.Use(keys)
	return nil
}

func (v *Vault) PurgeKeys(ctx context.Context) {
	if err := keystore.Purge(ctx, v.Store, v.Keys.File.Serial, v.Keys.Records); err != nil {
		when := "with credentials that may delete"
		if IsLock(err) {
			when = "once their locks have ended"
		}
		v.Opt.Warning(hint.With(fmt.Errorf("older versions of the key file could not be deleted, and an old passphrase still opens them: %w", err),
			"remove them %s: quire prune %s", when, v.Opt.Argument()))
	}
}

// SpareFault says what is wrong with the key file's record, if anything.
func (v *Vault) SpareFault(ctx context.Context) (fault, err error) {
	// Both are read afresh, since another machine may have changed the keys meanwhile.
	now, err := keystore.TakeSurvey(ctx, v.KeyStore())
	if err != nil || now.Spare != nil || !bytes.Equal(now.Stored.Text, v.Keys.Text) {
		return nil, err
	}
	return fmt.Errorf("%w: the spare copy of the key file is missing or differs", ErrDamaged), nil
}

// CheckRekeyed is for a job that has met something it cannot read. That is no damage if
// it was sealed with keys that are newer than the job's.
func (v *Vault) CheckRekeyed(ctx context.Context) error {
	keys, err := keystore.TakeSurvey(ctx, v.KeyStore())
	if now := keys.Spare; now != nil && now.File.Serial > v.Keys.File.Serial && !now.File.SealedBy(v.Keys.Ring) {
		return hint.With(fmt.Errorf("%s was rekeyed after it was opened", v.Opt.Name()), "run this again")
	} else if now != nil && now.File.Serial > v.Keys.File.Serial && !slices.Equal(authors(now.File), authors(v.Keys.File)) {
		return hint.With(fmt.Errorf("the write-only keys of %s were changed after it was opened", v.Opt.Name()), "run this again")
	}
	return err
}
