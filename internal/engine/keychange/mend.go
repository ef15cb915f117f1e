package keychange

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// Mend publishes the keys anew if the key file or its record is not as it should be.
func Mend(ctx context.Context, v *session.Vault) (mended bool, err error) {
	if err := v.NeedFull("mend a vault"); err != nil {
		return false, err
	}
	contested, err := v.Keys.Contested(ctx, v.Store)
	if err != nil {
		return false, err
	}
	if contested {
		if err := takeKeysInUse(ctx, v); err != nil {
			return false, err
		}
	} else if v.Keys.Fault == nil {
		if fault, err := RecordFault(ctx, v.Parts); fault == nil {
			return false, err
		}
	}
	if err := v.CheckKeyFile(ctx); err != nil {
		return false, err
	}
	file := *v.Keys.File
	return true, replaceKeys(ctx, v, &file, v.Keys.Ring)
}

// RecordFault says what is wrong with the key file's record, if anything.
func RecordFault(ctx context.Context, p session.Parts) (fault, err error) {
	// Both are read afresh, since another machine may have changed the keys meanwhile.
	now, err := keystore.TakeSurvey(ctx, p.KeyStore())
	if err != nil || now.Spare != nil || !bytes.Equal(now.Stored.Text, p.Keys.Text) {
		return nil, err
	}
	return fmt.Errorf("%w: the spare copy of the key file is missing or differs", report.ErrDamaged), nil
}

// takeKeysInUse chooses between two changes that have crossed. Backups can have been made
// under either but not under both, so what the vault holds decides.
func takeKeysInUse(ctx context.Context, v *session.Vault) error {
	present := v.Keys
	before, err := v.TryKeys(ctx)
	if err != nil || before.Unopened == 0 {
		return err
	}
	later, err := keystore.Read(ctx, v.Store, present.Records[0].Name)
	if err != nil {
		return err
	}
	if err := adoptKeys(v, later, present.Stored); err != nil {
		return fmt.Errorf("the later of two changes to the keys needs its own passphrase: %w", err)
	}
	after, err := v.TryKeys(ctx)
	if err != nil || after.Unopened >= before.Unopened {
		v.Use(present)
	}
	return err
}

// adoptKeys unlocks a key file that is to replace stored.
func adoptKeys(v *session.Vault, c keystore.Copy, stored []byte) error {
	if c.Fault != nil {
		return c.Fault
	}
	passphrase, err := v.Passphrase(c.File.Vault)
	if err != nil {
		return err
	}
	ring, slot, err := c.File.Unlock(passphrase)
	if err == nil {
		v.Use(&keystore.Keys{File: c.File, Text: c.Text, Ring: ring, Slot: slot, Stored: stored})
	}
	return err
}

// Import puts a key file from ExportKey back into the vault on b, whose own may be
// missing or damaged, and returns the vault. The passphrase is the exported file's.
// It refuses the file of another vault, and one that lacks keys which the vault's own has.
func Import(ctx context.Context, b backend.Backend, keyFile []byte, opt session.Options) (*session.Vault, error) {
	v, err := session.New(ctx, b, opt)
	if err != nil {
		return nil, err
	}
	file, err := crypt.ParseKeyFile(keyFile)
	if err != nil {
		return nil, fmt.Errorf("that is not an exported key: %s", err.Error()) // The vault is not what is damaged.
	}
	present, err := keystore.TakeSurvey(ctx, v.Store)
	if err != nil {
		return nil, err
	}
	if err := adoptKeys(v, keystore.Copy{Text: keyFile, File: file}, present.Stored.Text); err != nil {
		return nil, fmt.Errorf("the exported key: %w", err)
	}
	if err := cmp.Or(v.NeedFull("import a key file"), v.MayChange(backend.Write)); err != nil {
		return nil, err
	}
	if err := signIfDue(ctx, v, file); err != nil {
		return nil, err
	}
	if file.Signed() { // What the owner has not signed is no evidence against the export.
		if present, err = keystore.TakeSurvey(ctx, v.KeyStore()); err != nil {
			return nil, err
		}
		strange := func(c keystore.Copy) bool {
			return c.File != nil && !trust.Follows(c.File, file.Owners()[0]) && c.File.Vault == file.Vault
		}
		if present.Records = slices.DeleteFunc(present.Records, strange); strange(present.Stored) {
			present.Stored.File = nil
		}
	}
	if err := checkImport(ctx, v, present); err != nil {
		return nil, err
	}
	if err := replaceKeys(ctx, v, file, v.Keys.Ring); err != nil {
		return nil, err
	}
	v.Memory.NotePlace(v.Keys.ID())
	return v, nil
}

// signIfDue signs an export from before the vault's first write-only key. Unsigned, it would let that key forge anything.
func signIfDue(ctx context.Context, v *session.Vault, file *crypt.KeyFile) error {
	if file.Signed() {
		return nil
	}
	if was, err := v.WasSigned(ctx); err != nil || !was {
		return err
	}
	file.Requires = append(file.Requires, crypt.WriteOnly)
	if err := setSlot(v, file, v.Keys.Slot, v.Opt.Passphrase, v.Keys.Ring, false); err != nil {
		return err
	}
	v.Keys.Text = file.Marshal(v.Keys.Ring)
	v.Use(v.Keys)
	v.Report.Warn(v.Report.With(errors.New("that export is older than the vault's write-only keys, so those are gone and their revisions are not proven"), report.AddKeysAndVouch))
	return nil
}

func checkImport(ctx context.Context, v *session.Vault, present keystore.Survey) error {
	existing := present.Records
	if present.Stored.File != nil {
		existing = append(existing, present.Stored)
	}
	trial, err := v.TryKeys(ctx)
	if err != nil {
		return err
	}
	// Evidence comes from the vault's objects, since its key files are what is in doubt.
	belongs := trial.Begun || trial.Opened > 0
	for _, c := range existing {
		belongs = belongs || c.File.Vault == v.Keys.ID()
	}
	if !belongs {
		if err := checkHeadless(ctx, v, len(existing) > 0); err != nil {
			return err
		}
	}
	serial := v.Memory.Of(v.Keys.ID()).Serial
	for _, c := range existing {
		if c.File.Serial > v.Keys.File.Serial && !c.File.SealedBy(v.Keys.Ring) {
			// One that nothing needs is passed over if it is a lone file, which may be damaged, or if the key file is lost, since its change may have been stopped.
			if len(existing) > 1 && present.Stored.File != nil || trial.Unopened > 0 || opens(v, c) {
				return hint.With(fmt.Errorf("%s was rekeyed after that key was exported, and importing it would drop the newer keys", v.Report.Name()),
					"import an export that was made after the rekey")
			}
		}
		if trial.Unopened > 0 && trust.MayHaveOtherKeys(c.File, v.Keys.File, v.Keys.Ring) && (len(existing) > 1 || opens(v, c)) {
			return hint.With(fmt.Errorf("%s has been rekeyed apart from that key, and importing it would drop keys that are in use", v.Report.Name()),
				"if it is a copy, keep it as it is, and start a new copy in another place")
		}
		serial = max(serial, c.File.Serial)
	}
	v.Keys.File.Serial = max(v.Keys.File.Serial, serial) // The imported file must overrule all that has been seen.
	if trial.Unopened > 0 {
		v.Report.Warnf("that key does not open %s, which may be damaged, or have been made after a rekey", human.Count(trial.Unopened, "object"))
	}
	return nil
}

func opens(v *session.Vault, c keystore.Copy) bool {
	_, _, err := c.File.Unlock(v.Opt.Passphrase)
	return err == nil
}

// checkHeadless accepts a location where nothing is left that could show whose it is.
func checkHeadless(ctx context.Context, v *session.Vault, hasKeys bool) error {
	foreign := fmt.Errorf("that is the key of another vault, not of %s", v.Report.Name())
	for _, err := range v.Store.List(ctx, object.LogPrefix) {
		if err != nil {
			return err
		}
		return foreign
	}
	if hasKeys {
		return foreign
	}
	for _, err := range v.Store.List(ctx, "") {
		return err
	}
	return hint.Errorf(report.ErrNoVault, "there is no vault at %s to import the key into", v.Report.Name())
}
