package main

import (
	"context"
	"slices"
	"strconv"

	"github.com/urfave/cli/v2"
)

func (a *app) keyCommand() *cli.Command {
	return &cli.Command{
		Name:  "key",
		Usage: "manage a vault's passphrases and its key file",
		Subcommands: []*cli.Command{
			a.keyListCommand(), a.keyAddCommand(), a.keyRemoveCommand(),
			a.keySaveCommand(), a.keyUnsaveCommand(), a.keyExportCommand(), a.keyImportCommand(),
		},
	}
}

func (a *app) keyListCommand() *cli.Command {
	return &cli.Command{
		Name:      "list",
		Usage:     "name the passphrases that open a vault",
		ArgsUsage: "VAULT",
		UsageText: examples("quire key list /mnt/usb/vault"),
		Flags:     a.vaultFlags(),
		Action: a.onVault(1, 1, func(_ context.Context, v *vault, _ cli.Args) error {
			names, current := v.Keys()
			for _, name := range names {
				mark := ""
				if name == current {
					mark = " (in use)"
				}
				a.row(map[string]any{"name": name, "current": name == current}, "%s%s", name, mark)
			}
			return nil
		}),
	}
}

func (a *app) keyAddCommand() *cli.Command {
	return &cli.Command{
		Name:        "add",
		Usage:       "let one more passphrase open a vault",
		ArgsUsage:   "VAULT [NAME]",
		Description: "Each passphrase opens all of the vault. Without NAME, the key is called key2, key3 and so on.",
		UsageText:   examples("quire key add /mnt/usb/vault partner", "quire key add @cloud server --new-passphrase-file server.txt"),
		Flags:       a.vaultFlags(a.newPassphraseFlag()),
		Action: a.onVault(1, 2, func(ctx context.Context, v *vault, args cli.Args) error {
			name := args.Get(1)
			names, _ := v.Keys()
			for n := 2; name == ""; n++ {
				if free := "key" + strconv.Itoa(n); !slices.Contains(names, free) {
					name = free
				}
			}
			text, err := a.NewPassphrase(ctx, newPassphraseSources)
			if err == nil {
				err = v.AddKey(ctx, name, text)
			}
			if err == nil {
				a.row(map[string]any{"name": name, "added": true}, "added the key %s", name)
			}
			return err
		}),
	}
}

func (a *app) keyRemoveCommand() *cli.Command {
	return &cli.Command{
		Name:        "remove",
		Usage:       "stop a passphrase from opening a vault",
		ArgsUsage:   "VAULT NAME",
		Description: "Open the vault with a passphrase that stays.",
		UsageText:   examples("quire key remove /mnt/usb/vault partner"),
		Flags:       a.vaultFlags(),
		Action: a.onVault(2, 2, func(ctx context.Context, v *vault, args cli.Args) error {
			name := args.Get(1)
			if err := v.RemoveKey(ctx, name); err != nil {
				return err
			}
			a.row(map[string]any{"name": name, "removed": true}, "removed the key %s", name)
			a.notef("Whoever kept a copy of the key file can still use it. To shut them out of later backups: quire rekey %s", v.Target.Argument())
			return nil
		}),
	}
}
