package sync

import (
	"bytes"
	"context"
	"fmt"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
)

// spareFault says what is wrong with the key file's record, if anything.
func (v *Vault) spareFault(ctx context.Context) (fault, err error) {
	// Both are read afresh, since another machine may have changed the keys meanwhile.
	now, err := keystore.TakeSurvey(ctx, v.store)
	if err != nil || now.Spare != nil || !bytes.Equal(now.Stored.Text, v.keys.Text) {
		return nil, err
	}
	return fmt.Errorf("%w: the spare copy of the key file is missing or differs", ErrDamaged), nil
}

// checkRekeyed is for a job that has met something it cannot read. That is no damage if
// it was sealed with keys that are newer than the job's.
func (v *Vault) checkRekeyed(ctx context.Context) error {
	keys, err := keystore.TakeSurvey(ctx, v.store)
	if now := keys.Spare; now != nil && now.File.Serial > v.keys.File.Serial && !now.File.SealedBy(v.keys.Ring) {
		return hint.With(fmt.Errorf("%s was rekeyed after it was opened", v.opt.name()), "run this again")
	}
	return err
}

// mendKeys publishes the keys anew if the key file or its record is not as it should be.
func (v *Vault) mendKeys(ctx context.Context) (mended bool, err error) {
	contested, err := v.keys.Contested(ctx, v.store)
	if err != nil {
		return false, err
	}
	if contested {
		if err := v.takeKeysInUse(ctx); err != nil {
			return false, err
		}
	} else if v.keys.Fault == nil {
		if fault, err := v.spareFault(ctx); fault == nil {
			return false, err
		}
	}
	file := *v.keys.File
	return true, v.replaceKeys(ctx, &file, v.keys.Ring)
}

// takeKeysInUse chooses between two changes that have crossed. Backups can have been made
// under either but not under both, so the revisions decide.
func (v *Vault) takeKeysInUse(ctx context.Context) error {
	present := v.keys
	_, _, unopened, err := v.tryRevisions(ctx)
	if err != nil || unopened == 0 {
		return err
	}
	later, err := keystore.Read(ctx, v.store, present.Records[0].Name)
	if err != nil {
		return err
	}
	if err := v.adoptKeys(later, present.Stored); err != nil {
		return fmt.Errorf("the later of two changes to the keys needs its own passphrase: %w", err)
	}
	_, _, still, err := v.tryRevisions(ctx)
	if err != nil || still >= unopened {
		v.use(present)
	}
	return err
}

// tryRevisions counts the revisions that the keys open, and those that they do not.
func (v *Vault) tryRevisions(ctx context.Context) (state *ledger.State, opened, unopened int, err error) {
	if state, err = v.ledger.Read(ctx); err != nil {
		return nil, 0, 0, err
	}
	loaded, err := v.ledger.LoadAll(ctx, v.cacheIn(""), state.Current())
	for _, l := range loaded {
		if l.Revision != nil {
			opened++
		} else if l.Damage != nil && l.Stored {
			unopened++
		}
	}
	return state, opened, unopened, err
}

// adoptKeys unlocks a key file that is to replace stored.
func (v *Vault) adoptKeys(c keystore.Copy, stored []byte) error {
	if c.Fault != nil {
		return c.Fault
	}
	passphrase, err := v.opt.passphrase(c.File.Vault)
	if err != nil {
		return err
	}
	ring, slot, err := c.File.Unlock(passphrase)
	if err == nil {
		v.use(&keystore.Keys{File: c.File, Text: c.Text, Ring: ring, Slot: slot, Stored: stored})
	}
	return err
}

// ImportKey puts a key file from ExportKey back into the vault on b, whose own may be
// missing or damaged, and returns the vault. The passphrase is the exported file's.
// It refuses the file of another vault, and one that lacks keys which the vault's own has.
func ImportKey(ctx context.Context, b backend.Backend, keyFile []byte, opt Options) (*Vault, error) {
	v, err := newVault(ctx, b, opt)
	if err != nil {
		return nil, err
	}
	file, err := crypt.ParseKeyFile(keyFile)
	if err != nil {
		return nil, fmt.Errorf("that is not an exported key: %s", err.Error()) // The vault is not what is damaged.
	}
	present, err := keystore.TakeSurvey(ctx, v.store)
	if err != nil {
		return nil, err
	}
	if err := v.adoptKeys(keystore.Copy{Text: keyFile, File: file}, present.Stored.Text); err != nil {
		return nil, fmt.Errorf("the exported key: %w", err)
	}
	if err := v.mayChange(backend.Write); err != nil {
		return nil, err
	}
	if err := v.checkImport(ctx, present); err != nil {
		return nil, err
	}
	if err := v.replaceKeys(ctx, file, v.keys.Ring); err != nil {
		return nil, err
	}
	v.rememberPlace()
	return v, nil
}

func (v *Vault) checkImport(ctx context.Context, present keystore.Survey) error {
	existing := present.Records
	if present.Stored.File != nil {
		existing = append(existing, present.Stored)
	}
	state, opened, unopened, err := v.tryRevisions(ctx)
	if err != nil {
		return err
	}
	// Evidence comes from the vault's objects, since its key files are what is in doubt.
	belongs := state.Begun || opened > 0
	for _, c := range existing {
		belongs = belongs || c.File.Vault == v.ID()
	}
	if !belongs {
		if err := v.checkHeadless(ctx, len(existing) > 0); err != nil {
			return err
		}
	}
	v.knownSerial = v.recall(v.ownMemory()).Serial
	for _, c := range existing {
		if c.File.Serial > v.keys.File.Serial && !c.File.SealedBy(v.keys.Ring) {
			// Only a lone file that disagrees with every revision is taken to be damaged.
			if len(existing) > 1 || unopened > 0 || v.opens(c) {
				return hint.With(fmt.Errorf("%s was rekeyed after that key was exported, and importing it would drop the newer keys", v.opt.name()),
					"import an export that was made after the rekey")
			}
		}
		v.knownSerial = max(v.knownSerial, c.File.Serial)
	}
	if unopened > 0 {
		v.opt.warnf("that key does not open %s, which may have been made after a rekey", count(unopened, "revision"))
	}
	return nil
}

func (v *Vault) opens(c keystore.Copy) bool {
	_, _, err := c.File.Unlock(v.opt.Passphrase)
	return err == nil
}

// checkHeadless accepts a location where nothing is left that could show whose it is.
func (v *Vault) checkHeadless(ctx context.Context, hasKeys bool) error {
	foreign := fmt.Errorf("that is the key of another vault, not of %s", v.opt.name())
	for _, err := range v.store.List(ctx, ledger.Prefix) {
		if err != nil {
			return err
		}
		return foreign
	}
	if hasKeys {
		return foreign
	}
	for object, err := range v.store.List(ctx, "") {
		if err != nil || isOurs(object.Name) {
			return err
		}
	}
	return hint.Errorf(ErrNoVault, "there is no vault at %s to import the key into", v.opt.name())
}
