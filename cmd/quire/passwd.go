package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/app/secret"
	"github.com/quire-backup/quire/internal/base/hint"
)

const newPassphraseSources = "--new-passphrase-file or QUIRE_NEW_PASSPHRASE"

func (a *app) passwdCommand() *cli.Command {
	return &cli.Command{
		Name:      "passwd",
		Usage:     "change a passphrase",
		ArgsUsage: "VAULT",
		Description: "Replaces the passphrase that opens the vault. No file is uploaded again, and the keys behind it stay the same.\n" +
			"If someone may have used the old passphrase, run rekey.",
		UsageText: examples("quire passwd /mnt/usb/vault", "quire passwd @cloud --passphrase-file old.txt --new-passphrase-file new.txt"),
		Flags:     a.vaultFlags(a.newPassphraseFlag()),
		Action:    a.onVault(1, 1, func(ctx context.Context, v *vault, _ cli.Args) error { return a.passwd(ctx, v) }),
	}
}

func (a *app) passwd(ctx context.Context, v *vault) error {
	if err := v.NeedFull("change keys"); err != nil {
		return err
	}
	text, err := a.NewPassphrase(ctx, newPassphraseSources)
	if err != nil {
		return err
	}
	if err := v.ChangePassphrase(ctx, text); err != nil {
		return err
	}
	names, current := v.Keys()
	a.jsonRow(map[string]any{"name": current, "changed": true})
	a.summaryf("changed the passphrase of the key %s", current)
	return a.keepSavedCurrent(ctx, v, text, func(saved string) bool { return saved == v.Passphrase.Text || len(names) == 1 })
}

// keepSavedCurrent follows a change of the passphrase to text. stale judges the saved one,
// which may belong to another key.
func (a *app) keepSavedCurrent(ctx context.Context, v *vault, text string, stale func(saved string) bool) error {
	if old := v.Passphrase; text != old.Text && !old.TypedOrSaved() {
		a.notef("The old passphrase came from %s: put the new one there.", old.Origin)
	}
	// The vault has changed, so an interruption must not leave the two apart.
	ctx = context.WithoutCancel(ctx)
	store, err := access.SavedPassphrases()
	if err != nil {
		return err
	}
	saved, err := store.Load(ctx, v.ID())
	if errors.Is(err, secret.ErrNotSaved) || err == nil && (saved == text || !stale(saved)) {
		return nil
	}
	if err == nil {
		err = store.Update(ctx, v.ID(), text)
	}
	if err != nil {
		return hint.With(fmt.Errorf("the vault has its new passphrase, but the saved one could not be updated: %w", err),
			"run: quire key save %s", v.Target.Argument())
	}
	a.notef("Updated the saved passphrase.")
	return nil
}
