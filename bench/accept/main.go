//go:build unix

// Command accept holds the real program to the limits that Quire promises, at sizes too large
// for the tests. From the top of the repository:
//
//	go run ./bench/accept [flags] [CHECK...]
//
// With no names it runs every check; -list says what they are. It prints each figure beside
// its limit, and fails if one is missed. The largest check needs about 20 GiB.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/store"
)

type check struct {
	name, about string
	layouts     []string
	open        store.Opener
	// files and bytes are roughly what it writes at full scale.
	files, bytes float64
	run          func(*user, context.Context) error
}

const gib = harness.GiB

var (
	both  = []string{"files", "packs"}
	packs = []string{"packs"}
	s3    = store.S3(0)

	checks = []check{
		{"roundtrip-dir", "the Go distribution and a 6 GiB file come back from a directory", both, store.Directory, 35e3, 13 * gib, (*user).roundTrip},
		{"roundtrip-s3", "the same from the S3 server", both, s3, 35e3, 19 * gib, (*user).roundTrip},
		{"roundtrip-b2", "the same from the stand-in for B2", both, store.B2, 35e3, 19 * gib, (*user).roundTrip},
		{"requests", "requests of an unchanged backup, and of cat with no cache", both, s3, 18e3, gib, (*user).requests},
		{"size", "stored size of the Go distribution, and of a second copy", packs, store.Directory, 18e3, gib, (*user).size},
		{"insert", "cost of 100 bytes inserted in a 1 GiB file", packs, store.Directory, 100, 3 * gib, (*user).insert},
		{"million", "ls, cat and one change among a million files", both, s3, 1e6, gib, (*user).million},
		{"watch", "time for watch to commit one change among a million files, and its use of the processor while idle", both, store.Directory, 1e6, gib, (*user).watch},
		{"write-only", "time of a backup with a write-only key, over that with a full one", both, store.Directory, 180e3, 4 * gib, (*user).writeOnly},
		{"saved", "time of small commands with a saved passphrase, over that with a given one", both, store.Directory, 300, gib, (*user).savedPassphrase},
		{"folders", "time of an unchanged backup of ten times the folders", both, store.Directory, 10e3, gib, (*user).manyFolders},
		{"folders-restic", "time of an unchanged backup of 1,000 folders, over restic's; needs restic", both, store.Directory, 10e3, gib, (*user).foldersBesideRestic},
		{"revisions", "time of each command that goes through a vault, with ten times the revisions", packs, store.Directory, 30e3, gib, (*user).manyRevisions},
		{"histories", "the same with ten times the folders", packs, store.Directory, 30e3, gib, (*user).manyHistories},
		{"patterns", "time of an unchanged backup with ten times the exclude patterns", both, store.Directory, 9e3, gib, (*user).manyPatterns},
		{"holes", "time of a backup and a restore of 10 GiB of holes, over that of their SHA-256", packs, store.Directory, 100, gib, (*user).holes},
		{"import-restic", "time and memory to import 100 snapshots of the Go distribution; needs restic", both, store.Directory, 55e3, gib, (*user).importRestic},
		{"import-borg", "the same from borg, which it needs", both, store.Directory, 55e3, gib, (*user).importBorg},
		{"import-vault", "the same from a vault in the packs layout", both, store.Directory, 55e3, gib, (*user).importVault},
		{"prune", "size after forget and prune", both, store.Directory, 70e3, 2 * gib, (*user).prune},
		{"parity", "cost of 10% parity, and a restore from it after a lost object and 100 flipped bits", both, store.Directory, 140e3, 4 * gib, (*user).parity},
		{"ageing", "size, requests and times with 2,000 revisions of a small folder", both, store.Directory, 30e3, gib, (*user).ageing},
		{"memory", "memory of du, verify, copy, prune and recover, with a million objects or ten million pieces, and parity", both, store.Directory, 2.3e6, 4 * gib, (*user).memory},
		{"copy", "time of a copy of 100,000 objects", []string{"files"}, store.Directory, 300e3, gib, (*user).copy},
		{"far", "share of a link of 100 MB/s to a far store that one file of 2 GiB fills", both, store.Far, 100, 5 * gib, (*user).far},
		{"resume-dir", "work done again after kill -9 half way through 2 GiB, to a directory", both, store.Directory, 17e3, 5 * gib, (*user).resume},
		{"resume-s3", "the same to the S3 server", both, s3, 17e3, 5 * gib, (*user).resume},
		{"mount", "bytes fetched to read 1 MiB of a mounted 1 GiB file", both, s3, 100, 3 * gib, (*user).mount},
		{"page", "the page's first screen of 100,000 files, and its memory in a 10 GiB download", both, store.Directory, 200e3, 21 * gib, (*user).page},
		{"reports-dir", "time of reports --check, with 100 machines and a year of daily runs, in a directory", packs, store.Directory, 40e3, gib, (*user).reports},
		{"reports-s3", "the same on the S3 server, and its requests", packs, s3, 40e3, gib, (*user).reports},
		{"limits", "accuracy of --limit-upload and --limit-download", both, s3, 100, gib, (*user).limits},
	}
)

type options struct {
	layout string
	scale  float64
	list   bool
}

func main() {
	var o options
	flag.StringVar(&o.layout, "layout", "", "try only this `layout`: files or packs")
	flag.Float64Var(&o.scale, "scale", 1, "shrink the work to this `share`, to try the checks out")
	flag.BoolVar(&o.list, "list", false, "name the checks, and run none")
	harness.Main(o.run)
}

func (o *options) run(ctx context.Context, b *harness.Bench) error {
	chosen, checkErr := harness.Choose(checks, func(c check) string { return c.name }, flag.Args())
	layouts, layoutErr := harness.Choose(both, func(name string) string { return name }, harness.List(o.layout))
	if err := errors.Join(checkErr, layoutErr); err != nil {
		return err
	}
	if o.list {
		for _, c := range chosen {
			fmt.Printf("%-14s %s\n", c.name, c.about)
		}
		return nil
	}
	program, err := b.Quire(ctx)
	if err != nil {
		return err
	}
	harness.PrintConditions(ctx)
	if o.scale != 1 {
		fmt.Printf("The work is shrunk to %v of its size and the limits are not, so this proves none of them.\n\n", o.scale)
	}
	var figures harness.Figures
	ran := false
	for _, c := range chosen {
		for _, layout := range layouts {
			if !slices.Contains(c.layouts, layout) {
				continue
			}
			ran = true
			u := &user{bench: b, figures: &figures, program: program, check: c.name, layout: layout, scale: o.scale, passphrase: "the first passphrase"}
			began := time.Now()
			err := u.try(ctx, c)
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if err != nil {
				u.row("runs to its end", "failed", "no error", false)
				fmt.Fprintln(os.Stderr, err)
			}
			fmt.Fprintf(os.Stderr, "(%s, %s took %.0f s)\n", c.name, layout, time.Since(began).Seconds())
		}
	}
	if !ran {
		return fmt.Errorf("none of these checks applies to the %s layout", o.layout)
	}
	return figures.Missed()
}
