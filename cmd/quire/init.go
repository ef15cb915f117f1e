package main

import (
	"context"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/sync"
)

func (a *app) initCommand() *cli.Command {
	return &cli.Command{
		Name:      "init",
		Usage:     "create a vault",
		ArgsUsage: "VAULT",
		Description: "The location must be empty or new. The first backup creates a vault too.\n" +
			"The files layout keeps one object for each version of a file: choose it for photos, video and documents.\n" +
			"The packs layout deduplicates and compresses: choose it for many small files, disk images and dumps.",
		UsageText: examples("quire init /mnt/usb/vault", "quire init s3://my-bucket/laptop --layout packs --parity 10%"),
		Flags:     a.vaultFlags(a.layoutFlag(), parsedFlag("parity", "", "spend `N%` more space so that the vault can heal itself; 10% suits most", &a.Given.Parity), a.newPassphraseFlag()),
		Action: taking(1, 1, func(ctx context.Context, args cli.Args) error {
			return a.WithVault(ctx, args.First(), sync.Create, func(v *vault) error {
				a.jsonRow(map[string]string{"vault": v.ID(), "location": v.Target.Place.String(), "layout": v.Layout()})
				return nil
			})
		}),
	}
}
