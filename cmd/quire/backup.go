package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/shell"
	"github.com/quire-backup/quire/internal/vault/tuning"
	"github.com/quire-backup/quire/sync"
)

// backupRequest is what flags or a job ask to have backed up.
type backupRequest struct {
	config.Job
	// dir is where commands run and listed paths start, if not in the working directory.
	dir                   string
	message, at           string
	null, dryRun, verbose bool
}

func (r *backupRequest) selectionFlags() []cli.Flag {
	return []cli.Flag{
		textFlag("as", "call the folder `NAME`, and not after the source", &r.As),
		listFlag("exclude", "leave out what matches `PATTERN`, in gitignore syntax", &r.Exclude),
		listFlag("include", "take only what matches `PATTERN`", &r.Include),
		listFlag("exclude-file", "read exclude patterns from `FILE`", &r.ExcludeFile),
		parsedFlag("exclude-larger-than", "", "leave out files of more than `SIZE`, such as 500MiB", &r.ExcludeLargerThan),
		listFlag("files-from", "take only the paths in SOURCE that `FILE` lists; with no SOURCE, it lists the sources", &r.FilesFrom),
		switchFlag("null", "paths in --files-from end with a zero byte, as from find -print0", &r.null),
		switchFlag("one-file-system", "leave out what is mounted below the source", &r.OneFileSystem, "x"),
		switchFlag("checksum", "read every file, even if it looks unchanged", &r.Checksum),
	}
}

func (a *app) backupCommand() *cli.Command {
	var r backupRequest
	return &cli.Command{
		Name:      "backup",
		Aliases:   []string{"sync"},
		Usage:     "store the present state of folders",
		ArgsUsage: "SOURCE... VAULT",
		Description: "Commits a revision of each source that has changed. At a new, empty location it creates the vault.\n" +
			"VAULT is a directory, s3://bucket/prefix, b2://bucket/prefix, another machine, or @name from the configuration.",
		UsageText: examples(
			"quire backup ~/photos /mnt/usb/vault",
			"quire backup ~/work ~/mail s3://my-bucket/laptop --exclude 'node_modules/' -m 'before the upgrade'",
			"quire backup --stdin shop.sql --stdin-command 'pg_dump shop' @cloud"),
		Flags: a.vaultFlags(append(r.selectionFlags(),
			switchFlag("allow-empty", "accept a source that is empty and was not last time", &r.AllowEmpty),
			textFlag("stdin", "store standard input as a file called `NAME`", &r.Stdin),
			textFlag("stdin-command", "with --stdin, store what `COMMAND` prints, unless it fails", &r.StdinCommand),
			textFlag("message", "keep `TEXT` with the revision", &r.message, "m"),
			choiceFlag("compression", "the packs layout's `METHOD`: zstd (the default), deflate or none", &a.given.Compression, "zstd", "deflate", "none"),
			a.layoutFlag(), a.storageClassFlag(), dryRunFlag(&r.dryRun), verboseFlag(&r.verbose),
		)...),
		Action: taking(1, unlimited, func(ctx context.Context, args cli.Args) error {
			r.Sources = args.Slice()[:args.Len()-1]
			if r.dryRun {
				ctx = a.whileRead(ctx)
			}
			return a.backupTo(ctx, args.Get(args.Len()-1), a.backupOpener(r.dryRun), r)
		}),
	}
}

func verboseFlag(into *bool) cli.Flag { return switchFlag("verbose", "name each path", into, "v") }

func (a *app) statusCommand() *cli.Command {
	r := backupRequest{dryRun: true, Job: config.Job{AllowEmpty: true}}
	return &cli.Command{
		Name:        "status",
		Usage:       "show what has changed since the last backup",
		ArgsUsage:   "SOURCE... VAULT",
		Description: "Give it the filters that the backup gets. It writes nothing.",
		UsageText:   examples("quire status ~/photos /mnt/usb/vault"),
		Flags:       a.vaultFlags(append(r.selectionFlags(), atFlag(&r.at))...),
		Action: taking(1, unlimited, func(ctx context.Context, args cli.Args) error {
			r.Sources = args.Slice()[:args.Len()-1]
			return a.backupTo(a.whileRead(ctx), args.Get(args.Len()-1), sync.Open, r)
		}),
	}
}

func (a *app) backupTo(ctx context.Context, text string, open opener, r backupRequest) error {
	all := outcome{app: a}
	plan, err := a.planBackup(ctx, r, &all)
	if err != nil || plan.isEmpty() {
		all.add(ctx, err)
		return all.err
	}
	all.add(ctx, a.withVault(ctx, text, open, func(v *vault) error {
		_, err := a.backup(ctx, v, plan)
		return err
	}))
	return all.err
}

func (a *app) backupOpener(dryRun bool) opener {
	if dryRun {
		return a.openOrPretend
	}
	return sync.OpenOrCreate
}

// openOrPretend stands an empty vault in for one that a real backup would create.
func (a *app) openOrPretend(ctx context.Context, store backend.Backend, opt sync.Options) (*sync.Vault, error) {
	v, err := sync.Open(ctx, store, opt)
	if !errors.Is(err, sync.ErrNoVault) {
		return v, err
	}
	// Creation makes all its checks before it asks for a passphrase, and writes only after.
	wouldCreate := errors.New("a vault would be created")
	opt.AskPassphrase = func(string) (string, error) { return "", wouldCreate }
	if _, err := sync.OpenOrCreate(ctx, store, opt); !errors.Is(err, wouldCreate) {
		return nil, err
	}
	a.notef("A real run would create a vault at %s.", opt.Location)
	dir, err := os.MkdirTemp("", "quire-dry-run-")
	if err != nil {
		return nil, err
	}
	a.cleanUp = append(a.cleanUp, func() { _ = os.RemoveAll(dir) })
	empty, err := local.Open(dir)
	if err != nil {
		return nil, err
	}
	a.cleanUp = append(a.cleanUp, func() { _ = empty.Close() })
	// Nothing is ever stored in it, so its key needs no strength.
	opt.Passphrase, opt.StateDir, opt.CacheDir = "dry run", "", ""
	if _, err := sync.Create(tuning.With(ctx, tuning.Quick()), empty, opt); err != nil {
		return nil, err
	}
	return sync.Open(ctx, empty, opt)
}

type backupCounts struct {
	// Revision holds the source now. It is "" if a dry run found changes.
	Revision       string `json:"revision"`
	Changed        bool   `json:"changed"`
	FilesNew       int64  `json:"files_new"`
	FilesChanged   int64  `json:"files_changed"`
	FilesUnchanged int64  `json:"files_unchanged"`
	FilesRemoved   int64  `json:"files_removed"`
	FilesSkipped   int64  `json:"files_skipped"`
	BytesRead      int64  `json:"bytes_read"`
	BytesUploaded  int64  `json:"bytes_uploaded"`
	MassChange     bool   `json:"mass_change"`
}

func (c *backupCounts) add(r sync.BackupResult) {
	c.Revision, c.Changed, c.MassChange = r.Revision.ID, c.Changed || r.Changed, c.MassChange || r.MassChange
	c.FilesNew += r.FilesNew
	c.FilesChanged += r.FilesChanged
	c.FilesUnchanged += r.FilesUnchanged
	c.FilesRemoved += r.FilesRemoved
	c.FilesSkipped += r.FilesSkipped
	c.BytesRead += r.BytesRead
}

// backup stores each source, whatever becomes of the others, and returns the results of those that it stored.
func (a *app) backup(ctx context.Context, v *vault, plan *backupPlan) (stored []sync.BackupResult, err error) {
	opt := plan.options
	opt.Compression, opt.Estimate = v.target.Compression, a.drawsBar() && !opt.DryRun
	if opt.Compression != "" && opt.Compression != "none" && v.Layout() != sync.Packs {
		a.warnf("only the packs layout compresses, and %s has the %s layout", v.target.typed, v.Layout())
	}
	if plan.verbose || opt.DryRun {
		opt.Change = a.printChange
	}
	var total struct {
		backupCounts
		Requests int64   `json:"requests"`
		Seconds  float64 `json:"seconds"`
		DryRun   bool    `json:"dry_run"`
	}
	all, start := outcome{app: a}, time.Now()
	one := func(job func() (sync.BackupResult, error)) {
		before := v.Traffic().BytesUploaded
		result, err := job()
		a.endProgress()
		if err == nil || errors.Is(err, sync.ErrIncomplete) {
			total.add(result)
			stored = append(stored, result)
			a.printBackup(v, result, v.Traffic().BytesUploaded-before, plan)
		}
		all.add(ctx, err)
	}
	if plan.Stdin != "" {
		one(func() (sync.BackupResult, error) {
			stream := a.openStream(ctx, plan.backupRequest)
			defer stream.Close()
			return v.BackupStream(ctx, plan.Stdin, stream, opt)
		})
	}
	for _, source := range plan.Sources {
		if ctx.Err() != nil {
			return stored, ctx.Err()
		}
		one(func() (sync.BackupResult, error) { return v.Backup(ctx, source, opt) })
	}
	if len(stored) > 0 {
		traffic := v.Traffic()
		total.BytesUploaded, total.Requests = traffic.BytesUploaded, traffic.Requests
		total.Seconds, total.DryRun = time.Since(start).Seconds(), opt.DryRun
		a.jsonRow(total)
	}
	return stored, all.err
}

func (a *app) printBackup(v *vault, r sync.BackupResult, uploaded int64, plan *backupPlan) {
	folder := r.Revision.Folder
	if len(plan.Sources) > 1 {
		row := struct {
			folderRow
			backupCounts
		}{folderRowOf(folder), backupCounts{BytesUploaded: uploaded}}
		row.add(r)
		a.jsonRow(row)
	}
	counts := fmt.Sprintf("%d new, %d changed, %d removed, %d unchanged", r.FilesNew, r.FilesChanged, r.FilesRemoved, r.FilesUnchanged)
	if r.FilesSkipped > 0 {
		counts += fmt.Sprintf(", %d skipped", r.FilesSkipped)
	}
	switch {
	case !r.Changed:
		a.summaryf("%s: no changes since revision %s", folder, r.Revision.ID)
	case plan.dryRun:
		a.summaryf("%s: %s; nothing was written", folder, counts)
	default:
		a.summaryf("%s: revision %s: %s; read %s, uploaded %s", folder, r.Revision.ID, counts, byteSize(r.BytesRead), byteSize(uploaded))
	}
	if r.MassChange {
		a.warn(hint.With(fmt.Errorf("MOST OF %s HAS BEEN CHANGED OR REMOVED since its last backup", folder),
			"if you did not do that, suspect ransomware or a failing disk, and forget nothing. The earlier revisions are intact: quire log %s %s",
			v.target.argument(), shell.Quote(folder)))
	}
}
