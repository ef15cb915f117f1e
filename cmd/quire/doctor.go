package main

import (
	"context"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/app/doctor"
	"github.com/quire-backup/quire/internal/base/hint"
)

func (a *app) doctorCommand() *cli.Command {
	return &cli.Command{
		Name:      "doctor",
		Usage:     "try out the storage of a vault, before or after it is made",
		ArgsUsage: "VAULT",
		Description: "Stores about 9 MiB under a scratch prefix and removes it. It tries writing, ranges, listing, parts, deleting,\n" +
			"long names, the clock, versions, locks and speed, and says what a vault there is protected from.\n" +
			"It needs no passphrase, and reads nothing of a vault: verify does that.",
		UsageText: examples("quire doctor sftp://me@nas/~/vault", "quire doctor @cloud"),
		Flags:     a.backendFlags(),
		Action: taking(1, 1, func(ctx context.Context, args cli.Args) error {
			return a.WithBackend(ctx, args.First(), func(t *access.Target, store backend.Backend) error {
				if _, err := doctor.Run(ctx, store, doctor.Options{Found: a.printFinding}); err != nil {
					return hint.With(err, "do not trust %s with a vault until this is mended", t.Place)
				}
				a.summaryf("%s can hold a vault", t.Place.String())
				return nil
			})
		}),
	}
}

func (a *app) printFinding(f doctor.Finding) {
	if a.quiet && (f.Verdict == doctor.OK || f.Verdict == doctor.Note) {
		return
	}
	a.row(f, "%-7s  %-10s  %s", string(f.Verdict), f.Check, f.Text)
	if f.Hint != "" {
		a.linef("%21s%s", "", f.Hint)
	}
	_ = a.flush() // The next check may take a while. A failure is kept for the end.
}
