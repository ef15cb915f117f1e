package main

import (
	"context"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/mount"
	"github.com/quire-backup/quire/sync"
)

func (a *app) mountCommand() *cli.Command {
	return &cli.Command{
		Name:      "mount",
		Usage:     "browse a vault as a read-only directory",
		ArgsUsage: "VAULT DIR",
		Description: "DIR/latest has each folder as it was last backed up, and DIR/revisions has every revision by date.\n" +
			"DIR must be empty or new. It stays mounted until Ctrl-C. This needs FUSE: fuse3 on Linux, macFUSE on macOS.",
		UsageText: examples("quire mount /mnt/usb/vault ~/backups"),
		Flags:     a.vaultFlags(),
		Action: taking(2, 2, func(ctx context.Context, args cli.Args) error {
			dir := expandAll(args.Tail())[0]
			if err := mount.Check(dir); err != nil {
				return err
			}
			return a.WithVault(ctx, args.First(), sync.Open, func(v *vault) error {
				if err := v.NeedFull("read files"); err != nil {
					return err
				}
				return mount.Serve(ctx, v.Vault, dir, mount.Options{Problem: a.problem, Ready: func() {
					a.jsonRow(pathRowOf(dir))
					a.notef("Mounted on %s. Press Ctrl-C to unmount.", dir)
				}})
			})
		}),
	}
}
