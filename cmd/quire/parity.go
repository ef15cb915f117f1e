package main

import (
	"context"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/sync"
)

func (a *app) parityCommand() *cli.Command {
	return &cli.Command{
		Name:      "parity",
		Usage:     "let a vault heal itself, or say how well it can",
		ArgsUsage: "VAULT [N%]",
		Description: "Parity takes N% more space, from 2% to 50%, and 0 turns it off. It covers what is there, and later\n" +
			"backups keep it up. At 10% a vault survives scattered bad sectors, and the loss of any one pack.",
		UsageText: examples("quire parity /mnt/usb/vault 10%", "quire parity @usb"),
		Flags:     a.vaultFlags(),
		Action: taking(1, 2, func(ctx context.Context, args cli.Args) error {
			var wanted config.Parity
			if args.Len() == 2 {
				if err := wanted.UnmarshalText([]byte(args.Get(1))); err != nil {
					return usagef("%w", err)
				}
			}
			return a.WithVault(ctx, args.First(), sync.Open, func(v *vault) error {
				if wanted.Given {
					if err := v.SetParity(ctx, wanted.Percent); err != nil {
						return err
					}
					if configured := v.Target.Parity; configured.Given && configured != wanted {
						a.Warnf("the configuration says parity = \"%d%%\" for this vault, and the next backup will go back to that", configured.Percent)
					}
				}
				status, err := v.Parity(ctx)
				if err == nil {
					a.printParity(status, v.Target.Argument(), wanted.Given)
				}
				return err
			})
		}),
	}
}

func (a *app) printParity(p sync.Parity, vault string, changed bool) {
	a.jsonRow(map[string]any{
		"percent": p.Percent, "parity_bytes": p.Bytes, "groups": p.Groups, "weakest_can_lose_bytes": p.WeakestBytes, "weakest_bytes": p.WeakestOf,
		"objects_covered": p.ObjectsCovered, "bytes_covered": p.BytesCovered, "objects_uncovered": p.ObjectsUncovered, "bytes_uncovered": p.BytesUncovered,
		"objects_healable": p.ObjectsHealable, "objects_lost": p.ObjectsLost,
	})
	if p.Percent == 0 {
		if a.summaryf("parity: off, so damage can be healed only from a copy or from the files"); !changed {
			a.notef("To turn it on: quire parity %s 10%%", vault)
		}
		return
	}
	a.summaryf("parity: %d%%, which takes %s", p.Percent, byteSize(p.Bytes))
	a.summaryf("covered: %s (%s)", counted(p.ObjectsCovered, "object"), byteSize(p.BytesCovered))
	a.summaryf("not covered: %s (%s)", counted(p.ObjectsUncovered, "object"), byteSize(p.BytesUncovered))
	if p.Groups > 0 {
		a.summaryf("the weakest of %s can still lose %s of its %s", counted(p.Groups, "group"), byteSize(p.WeakestBytes), byteSize(p.WeakestOf))
	}
	if damaged := p.ObjectsHealable + p.ObjectsLost; damaged > 0 {
		a.Warn(hint.With(fmt.Errorf("missing or of the wrong size: %s, of which %d beyond parity", counted(damaged, "object"), p.ObjectsLost), "run: quire repair %s", vault))
	} else if p.ObjectsUncovered > 0 && !changed {
		a.notef("To cover the rest: quire parity %s %d%%", vault, p.Percent)
	}
}
