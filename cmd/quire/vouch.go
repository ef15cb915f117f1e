package main

import (
	"context"

	"github.com/urfave/cli/v2"
)

func (a *app) vouchCommand() *cli.Command {
	return &cli.Command{
		Name:      "vouch",
		Usage:     "accept revisions that do not prove which key made them, or list those",
		ArgsUsage: "VAULT [REVISION...]",
		Description: "A key that has been retired, or a write-only key that passes for another, makes such a revision. So does\n" +
			"a rekey, in a copy that keeps more history than its source. Vouch only for what you know to be yours.",
		UsageText: examples("quire vouch /mnt/usb/copy", "quire vouch /mnt/usb/copy 3fa81c07"),
		Flags:     a.vaultFlags(),
		Action: a.onVault(1, unlimited, func(ctx context.Context, v *vault, args cli.Args) error {
			if args.Len() == 1 {
				return a.listUnproven(ctx, v)
			}
			revs, err := v.Vouch(ctx, args.Tail()...)
			if err != nil {
				return err
			}
			for _, r := range revs {
				a.jsonRow(revisionRowOf(r))
				a.summaryf("vouched for revision %s of %s", r.ID, r.Folder)
			}
			return nil
		}),
	}
}

func (a *app) listUnproven(ctx context.Context, v *vault) error {
	revs, err := v.Unproven(ctx)
	for _, r := range revs {
		a.row(revisionRowOf(r), "%s  %s  %s%s", r.ID, localTime(r.Time), r.Folder, madeBy(r, true))
	}
	if err == nil && len(revs) == 0 {
		a.notef("Every revision proves which key made it.")
	}
	return err
}
