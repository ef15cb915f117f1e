package main

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/location"
	"github.com/quire-backup/quire/sync"
)

func (a *app) duCommand() *cli.Command {
	var at string
	return &cli.Command{
		Name:      "du",
		Usage:     "show what takes the space",
		ArgsUsage: "VAULT [PATH]",
		Description: "Adds up each folder, or each child of PATH, as it would be restored.\n" +
			"With neither PATH nor --at, it also shows what each revision alone costs: the stored bytes that no other uses.",
		UsageText: examples("quire du /mnt/usb/vault", "quire du @usb photos --at 1y"),
		Flags:     a.vaultFlags(atFlag(&at)),
		Action: a.onView(1, 2, func(ctx context.Context, view *sync.View, args cli.Args) error {
			sizes, err := view.Sizes(ctx, at, location.ExpandHome(args.Get(1)))
			if err == nil || len(sizes) > 0 {
				a.printSizes(sizes)
			}
			if err != nil || args.Len() > 1 || at != "" {
				return err
			}
			costs, total, err := view.Costs(ctx)
			if len(costs) > 0 {
				a.printCosts(costs, total)
			}
			return err
		}),
	}
}

// bar shows n against the largest of its kind. Anything above zero gets a mark.
func bar(n, largest int64) string {
	const cells = 20
	filled := 0
	if n > 0 {
		filled = max(int(cells*float64(n)/float64(largest)+0.5), 1)
	}
	return strings.Repeat("#", filled) + strings.Repeat(" ", cells-filled)
}

func (a *app) printSizes(sizes []sync.Size) {
	slices.SortStableFunc(sizes, func(a, b sync.Size) int { return cmp.Compare(b.Bytes, a.Bytes) })
	var files, bytes int64
	for _, s := range sizes {
		files, bytes = files+s.Files, bytes+s.Bytes
		a.row(struct {
			pathRow
			Directory bool  `json:"directory"`
			Files     int64 `json:"files"`
			Bytes     int64 `json:"bytes"`
		}{pathRowOf(s.Path), s.Dir, s.Files, s.Bytes},
			"%9s  %s  %13s  %s", byteSize(s.Bytes), bar(s.Bytes, sizes[0].Bytes), counted(s.Files, "file"), slashed(s.Path, s.Dir))
	}
	a.row(map[string]int64{"total_files": files, "total_bytes": bytes}, "%9s  %s  %13s  in all", byteSize(bytes), bar(0, 0), counted(files, "file"))
}

func (a *app) printCosts(costs []sync.Cost, total int64) {
	largest := slices.MaxFunc(costs, func(a, b sync.Cost) int { return cmp.Compare(a.Alone, b.Alone) }).Alone
	a.linef("\nStored for one revision alone, which forgetting it would free:")
	for _, c := range costs {
		r := c.Revision
		a.row(struct {
			revisionRow
			Alone int64 `json:"bytes_alone"`
		}{revisionRowOf(r), c.Alone}, "%9s  %s  %s  %s  %s", byteSize(c.Alone), bar(c.Alone, largest), r.ID, localTime(r.Time), r.Folder)
	}
	a.row(map[string]int64{"bytes_stored": total}, "%9s  %s  stored for all revisions together", byteSize(total), bar(0, 0))
}
