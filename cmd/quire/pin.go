package main

import (
	"context"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/sync"
)

func (a *app) pinCommand() *cli.Command {
	return &cli.Command{
		Name:      "pin",
		Usage:     "keep a revision whatever the keep rules say, or list those that are pinned",
		ArgsUsage: "VAULT [REVISION]",
		Description: "A pin made by hand has no end. A mass change pins the revision before it for 90 days, and each run\n" +
			"says so until you answer with pin or unpin.",
		UsageText: examples("quire pin /mnt/usb/vault", "quire pin @usb 3fa81c07"),
		Flags:     a.vaultFlags(),
		Action: a.onVault(1, 2, func(ctx context.Context, v *vault, args cli.Args) error {
			if args.Len() == 1 {
				return a.listPins(ctx, v)
			}
			return a.printPinned(true)(v.Pin(ctx, args.Get(1)))
		}),
	}
}

func (a *app) unpinCommand() *cli.Command {
	return &cli.Command{
		Name:      "unpin",
		Usage:     "leave a pinned revision to the keep rules again",
		ArgsUsage: "VAULT REVISION",
		UsageText: examples("quire unpin @usb 3fa81c07"),
		Flags:     a.vaultFlags(),
		Action: a.onVault(2, 2, func(ctx context.Context, v *vault, args cli.Args) error {
			return a.printPinned(false)(v.Unpin(ctx, args.Get(1)))
		}),
	}
}

func (a *app) printPinned(pinned bool) func(sync.Revision, error) error {
	return func(r sync.Revision, err error) error {
		if err == nil {
			a.jsonRow(struct {
				revisionRow
				pinRow
			}{revisionRowOf(r), pinRow{Pinned: pinned}})
			a.summaryf("%s revision %s of %s", tense(pinned, "pinned", "unpinned"), r.ID, r.Folder)
		}
		return err
	}
}

// pinRow is what a revision's row says of its pin.
type pinRow struct {
	Pinned    bool   `json:"pinned"`
	Automatic bool   `json:"pin_automatic,omitempty"`
	Until     string `json:"pin_until,omitempty"`
	Reason    string `json:"pin_reason,omitempty"`
}

func describePin(p sync.Pin) (pinRow, string) {
	if !p.Automatic {
		return pinRow{Pinned: true, Reason: p.Reason}, p.Reason
	}
	return pinRow{true, true, jsonTime(p.Until), p.Reason}, "pinned until " + p.Until.Local().Format(time.DateOnly) + ": " + p.Reason
}

func (a *app) listPins(ctx context.Context, v *vault) error {
	view, err := v.View(ctx)
	if err != nil {
		return err
	}
	defer view.Close()
	pins, err := view.Pins(ctx)
	for _, p := range pins {
		row, text := describePin(p)
		a.row(struct {
			revisionRow
			pinRow
		}{revisionRowOf(p.Revision), row}, "%s  %s  %s  %s", p.Revision.ID, localTime(p.Revision.Time), p.Revision.Folder, text)
	}
	switch {
	case err == nil && len(pins) == 0:
		a.notef("No revision is pinned.")
	case slices.ContainsFunc(pins, func(p sync.Pin) bool { return p.Automatic }):
		a.notef("A pin with an end waits for your answer: quire unpin if you meant the change, or quire pin to keep the revision for good.")
	}
	return err
}
