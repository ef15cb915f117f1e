package sync

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/keystore"
)

const (
	defaultSlot = "default"
	maxSlotName = 64
)

// Keys returns the names of the vault's passphrases, and that of the one that opened it.
func (v *Vault) Keys() (names []string, current string) { return v.keys.File.Slots(), v.keys.Slot }

// ExportKey returns the key file, which is as safe as its passphrases and no safer.
func (v *Vault) ExportKey() []byte { return slices.Clone(v.keys.Text) }

// ChangePassphrase replaces the passphrase that opened the vault. It writes only the key
// file and its record. If older versions of them cannot be deleted, it says so to Warn.
func (v *Vault) ChangePassphrase(ctx context.Context, passphrase string) error {
	err := v.changeKeys(ctx, v.keys.Ring, func(f *crypt.KeyFile) error { return v.setSlot(f, v.keys.Slot, passphrase, v.keys.Ring) })
	if err == nil {
		v.opt.Passphrase = passphrase
	}
	return err
}

// AddKey lets one more passphrase open the vault.
func (v *Vault) AddKey(ctx context.Context, name, passphrase string) error {
	return v.changeKeys(ctx, v.keys.Ring, func(f *crypt.KeyFile) error {
		if name == "" || len(name) > maxSlotName || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
			return hint.Errorf(ErrInvalid, "a key's name is 1 to %d bytes of plain text", maxSlotName)
		}
		if slices.Contains(f.Slots(), name) {
			return fmt.Errorf("there is a key called %s already", name)
		}
		// One passphrase in two slots would outlive a change of either.
		if _, slot, err := f.Unlock(passphrase); err == nil {
			return fmt.Errorf("the key %s has that passphrase already", slot)
		}
		return v.setSlot(f, name, passphrase, v.keys.Ring)
	})
}

// RemoveKey removes a passphrase other than the one that opened the vault.
func (v *Vault) RemoveKey(ctx context.Context, name string) error {
	return v.changeKeys(ctx, v.keys.Ring, func(f *crypt.KeyFile) error {
		switch {
		case !slices.Contains(f.Slots(), name):
			return hint.With(fmt.Errorf("there is no key called %s", name), "the keys are: %s", strings.Join(f.Slots(), ", "))
		case len(f.Slots()) == 1:
			return fmt.Errorf("%s is the last key, and the vault could not be opened without it", name)
		case name == v.keys.Slot:
			return hint.With(fmt.Errorf("%s is the key that opened the vault", name), "give a passphrase that will stay, which proves that you have one")
		}
		f.RemoveSlot(name)
		return nil
	})
}

// Rekey starts a new generation of keys, for all that is stored from now on. The key that
// opened the vault stays, under passphrase unless that is "". So does each key that one of
// keep opens. The others are dropped, and their names returned.
func (v *Vault) Rekey(ctx context.Context, passphrase string, keep ...string) (dropped []string, err error) {
	if passphrase == "" {
		passphrase = v.opt.Passphrase
	}
	ring := v.keys.Ring.Next()
	err = v.changeKeys(ctx, ring, func(f *crypt.KeyFile) error {
		kept := map[string]string{}
		for i, other := range keep {
			_, slot, err := f.Unlock(other)
			if err != nil {
				return fmt.Errorf("passphrase %d of those to keep: %w", i+1, err)
			}
			kept[slot] = other
		}
		kept[v.keys.Slot] = passphrase
		for _, slot := range f.Slots() {
			if kept[slot] == "" {
				f.RemoveSlot(slot)
				dropped = append(dropped, slot)
			} else if err := v.setSlot(f, slot, kept[slot], ring); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	v.opt.Passphrase = passphrase
	return dropped, nil
}

func (v *Vault) setSlot(f *crypt.KeyFile, name, passphrase string, ring *crypt.Keyring) error {
	if passphrase == "" {
		return errEmptyPassphrase
	}
	return f.SetSlot(name, passphrase, ring, v.tuning.Cost)
}

func (v *Vault) changeKeys(ctx context.Context, ring *crypt.Keyring, change func(*crypt.KeyFile) error) error {
	j, err := v.start(ctx, jobOptions{writes: backend.Write})
	if err != nil {
		return err
	}
	j.close()
	file := *v.keys.File
	if err := change(&file); err != nil {
		return err
	}
	return v.replaceKeys(ctx, &file, ring)
}

// replaceKeys makes file the next key file, and removes the ones before it.
func (v *Vault) replaceKeys(ctx context.Context, file *crypt.KeyFile, ring *crypt.Keyring) error {
	file.Serial = max(file.Serial, v.knownSerial) + 1
	err := v.withRoom(ctx, func() error { return v.publish(ctx, file, ring) })
	if errors.Is(err, keystore.ErrCrossed) {
		return hint.With(err, "keep both the old passphrase and the new, see which opens the vault, and run this again")
	}
	if errors.Is(err, keystore.ErrRival) {
		return hint.With(err, "this change did not take effect; run it again")
	}
	if err != nil {
		return err
	}
	v.rememberState(nil, false)
	v.purgeKeys(ctx)
	return nil
}

func (v *Vault) publish(ctx context.Context, file *crypt.KeyFile, ring *crypt.Keyring) error {
	keys, err := keystore.Publish(ctx, v.store, keystore.Change{
		Stored: v.keys.Stored, File: file, Basis: v.keys.Ring, Ring: ring, Patience: v.tuning.Patience,
	})
	if err != nil {
		return err
	}
	keys.Slot = v.keys.Slot
	v.use(keys)
	return nil
}

func (v *Vault) purgeKeys(ctx context.Context) {
	if err := keystore.Purge(ctx, v.store, v.keys.File.Serial, v.keys.Records); err != nil {
		v.opt.warn(hint.With(fmt.Errorf("older versions of the key file could not be deleted, and an old passphrase still opens them: %w", err),
			"remove them with credentials that may delete: quire prune %s", v.opt.argument()))
	}
}
