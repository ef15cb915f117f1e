package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/app/job"
	"github.com/quire-backup/quire/internal/app/terminal"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/shell"
	"github.com/quire-backup/quire/sync"
)

const sampleConfig = `  [vaults.usb]
  location = "/mnt/usb/vault"

  [jobs.home]
  sources = ["~/documents", "~/photos"]
  exclude = ["*.tmp"]
  vaults = ["usb"]
  keep-daily = 7
  keep-monthly = 12
  verify = "5%"`

// runner carries out the jobs of one configuration.
type runner struct {
	*app
	file          *config.File
	book          job.Book
	check, dryRun bool
	metricsFile   string
}

func (a *app) runCommand() *cli.Command {
	r := &runner{app: a}
	return &cli.Command{
		Name:      "run",
		Usage:     "carry out jobs: back up, forget, prune and verify",
		ArgsUsage: "[JOB...]",
		Description: "Runs the jobs named, or all of them. They are in quire/config.toml in your configuration directory\n" +
			"(on Linux, ~/.config), which might read:\n\n" + sampleConfig,
		UsageText: examples("quire run home", "quire run --check --metrics-file /var/lib/node_exporter/quire.prom"),
		Flags: a.vaultFlags(
			switchFlag("check", "run nothing, and fail if a job's last success is overdue", &r.check),
			pathFlag("metrics-file", "", "write Prometheus metrics of every job to `FILE`", &r.metricsFile),
			dryRunFlag(&r.dryRun)),
		Action: taking(0, unlimited, func(ctx context.Context, args cli.Args) error { return r.runJobs(ctx, args.Slice()) }),
	}
}

func (r *runner) runJobs(ctx context.Context, names []string) error {
	dir, err := r.configDir()
	if err != nil {
		return err
	}
	if r.file, err = r.loadConfig(); err != nil {
		return err
	}
	r.book = job.Book(filepath.Join(dir, "jobs"))
	if len(names) == 0 {
		if names = r.file.JobNames(); len(names) == 0 {
			return hint.With(fmt.Errorf("there is no job in %s", r.file.Path), "see: quire help run")
		}
	}
	for _, name := range names {
		if _, err := r.file.Job(name); err != nil {
			return usagef("%w", err)
		}
	}
	all := outcome{app: r.app}
	for _, name := range names {
		switch {
		case ctx.Err() != nil:
			all.add(ctx, ctx.Err())
		case r.check:
			all.add(ctx, r.checkJob(name))
		case r.dryRun:
			_, err := r.work(ctx, name)
			all.add(ctx, err)
		default:
			all.add(ctx, r.runJob(ctx, name))
		}
	}
	if r.metricsFile != "" && !r.dryRun {
		all.add(ctx, r.writeMetrics())
	}
	return all.err
}

func (r *runner) runJob(ctx context.Context, name string) error {
	release, err := r.book.Lock(name)
	if err != nil {
		return fmt.Errorf("job %s: %w", name, err)
	}
	defer release()
	j, all, start := r.file.Jobs[name], outcome{app: r.app}, time.Now()
	record := r.status(name).Record
	record.BytesUploaded = 0
	for i := 0; i < len(j.Before) && all.err == nil; i++ {
		all.add(ctx, r.hook(ctx, name, "before", j.Before[i]))
	}
	if all.err == nil {
		record.BytesUploaded, err = r.work(ctx, name)
		all.add(ctx, err)
	}
	conclude := func(kind string, lines []string) {
		// What "before" did must be undone, even after Ctrl-C.
		lasting := context.WithoutCancel(ctx)
		for _, line := range lines {
			code, message := verdictOf(ctx, all.err)
			all.add(lasting, r.hook(lasting, name, kind, line, "QUIRE_EXIT_CODE="+strconv.Itoa(code), "QUIRE_ERROR="+message))
		}
	}
	if conclude("after", j.After); all.err != nil {
		conclude("on-failure", j.OnFailure)
	}
	record.LastRun, record.Seconds = time.Now(), time.Since(start).Seconds()
	if record.ExitCode, _ = verdictOf(ctx, all.err); all.err == nil {
		record.LastSuccess = record.LastRun
	}
	all.add(ctx, r.book.Write(name, record))
	r.jsonRow(job.Status{Job: name, Record: record, Overdue: record.Overdue(time.Now(), j.Patience())})
	return all.err
}

func verdictOf(ctx context.Context, err error) (code int, message string) {
	switch {
	case err == nil:
		return exitOK, ""
	case ctx.Err() != nil:
		return exitInterrupted, "interrupted"
	}
	return exitCode(err), terminal.Escape(err.Error())
}

func (r *runner) hook(ctx context.Context, name, kind, line string, env ...string) error {
	command := shell.Command(ctx, line)
	command.Dir, command.Stdout, command.Stderr = filepath.Dir(r.file.Path), r.stderr, r.stderr
	command.Env = append(append(os.Environ(), "QUIRE_JOB="+name), env...)
	_ = r.flush() // The exit reports a failure.
	if err := command.Run(); err != nil {
		return fmt.Errorf("job %s: a command in %q failed: %w", name, kind, err)
	}
	return nil
}

// work does the job in each of its vaults, whatever becomes of the others.
func (r *runner) work(ctx context.Context, name string) (uploaded int64, _ error) {
	j, all := r.file.Jobs[name], outcome{app: r.app}
	if r.dryRun && j.Stdin != "" {
		r.summaryf("%s: would store what its command prints as %s", name, j.Stdin)
		return 0, nil
	}
	plan, err := r.planBackup(ctx, backupRequest{Job: j, dir: filepath.Dir(r.file.Path), dryRun: r.dryRun}, &all)
	if err != nil || plan.isEmpty() {
		all.add(ctx, err)
		return 0, all.err
	}
	for _, vaultName := range j.Vaults {
		if ctx.Err() != nil {
			return uploaded, ctx.Err()
		}
		r.jsonRow(map[string]string{"job": name, "vault": vaultName})
		r.summaryf("job %s, vault @%s", name, vaultName)
		err := r.withVault(ctx, "@"+vaultName, r.backupOpener(r.dryRun), func(v *vault) error {
			stored, err := r.backup(ctx, v, plan)
			uploaded += v.Traffic().BytesUploaded
			if len(stored) == 0 || ctx.Err() != nil {
				return err
			}
			return r.maintain(ctx, v, j, stored, err)
		})
		if all.add(ctx, err); err != nil && ctx.Err() == nil && len(j.Vaults) > 1 {
			r.sayf("quire: job %s did not succeed in @%s", name, vaultName)
		}
	}
	return uploaded, all.err
}

// maintain follows a backup that ended with err. Keep rules apply only to what it stored.
func (r *runner) maintain(ctx context.Context, v *vault, j config.Job, stored []sync.BackupResult, err error) error {
	all := outcome{app: r.app, err: err}
	var folders []string
	for _, result := range stored {
		switch folder := result.Revision.Folder; {
		case result.MassChange && retentionOf(j) != sync.Retention{}:
			r.warnf("this run forgets no revision of %s", folder)
		// In a dry run, a new folder is not there to be judged.
		case !r.dryRun || result.FilesChanged+result.FilesUnchanged+result.FilesRemoved > 0:
			folders = append(folders, folder)
		}
	}
	if keep := retentionOf(j); keep != (sync.Retention{}) && len(folders) > 0 {
		all.add(ctx, r.forget(ctx, v, sync.ForgetOptions{Keep: keep, Folders: folders, DryRun: r.dryRun}, true))
	}
	if j.Verify > 0 && !r.dryRun {
		// On record, damage is mended by the next run's backup.
		all.add(ctx, r.verify(ctx, v, j.Verify, sync.VerifyOptions{Record: true}))
	}
	return all.err
}

func (r *runner) status(name string) job.Status {
	record, err := r.book.Read(name)
	if err != nil {
		r.warn(err)
	}
	return job.Status{Job: name, Record: record, Overdue: record.Overdue(time.Now(), r.file.Jobs[name].Patience())}
}

func (r *runner) checkJob(name string) error {
	s := r.status(name)
	state, last := "ok", "has never succeeded"
	if s.Overdue {
		state = "OVERDUE"
	}
	if !s.LastSuccess.IsZero() {
		last = "last succeeded " + localTime(s.LastSuccess)
	}
	if s.ExitCode != exitOK {
		last += fmt.Sprintf("; its last run, %s, ended with exit code %d", localTime(s.LastRun), s.ExitCode)
	}
	if s.Overdue || r.json || !r.quiet {
		r.row(s, "%-7s  %s %s", state, name, last)
	}
	if s.Overdue {
		return reported{errors.New("overdue")}
	}
	return nil
}

func (r *runner) writeMetrics() error {
	var statuses []job.Status
	for _, name := range r.file.JobNames() {
		statuses = append(statuses, r.status(name))
	}
	return job.WriteMetrics(r.metricsFile, statuses)
}
