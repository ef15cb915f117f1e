// Package job carries out the jobs of a configuration: hooks, backup, keep rules and verification.
// It remembers how each job's runs went, and keeps two runs of one job apart.
package job

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/app/backupplan"
	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/app/outcome"
)

// Reporter is told what a run does, step by step.
type Reporter interface {
	backupplan.Reporter
	UpkeepReporter
	// Entering comes before a job's work in a vault, and FailedIn after it if there are other vaults.
	Entering(job, vault string)
	FailedIn(job, vault string)
	// WouldStream stands for the backup of a stream in a dry run, which runs no command.
	WouldStream(job, name string)
	// Ended follows a run.
	Ended(Status)
}

// Runner carries out the jobs of one configuration.
type Runner struct {
	File    *config.File
	session *access.Session
	report  Reporter
	book    Book
}

// NewRunner reads the session's configuration.
func NewRunner(session *access.Session, report Reporter) (*Runner, error) {
	dir, err := config.Dir()
	if err != nil {
		return nil, err
	}
	file, err := session.Config()
	return &Runner{file, session, report, Book(filepath.Join(dir, "jobs"))}, err
}

// Run does a job between its hooks, and records how it went.
func (r *Runner) Run(ctx context.Context, name string) error {
	release, err := r.book.Lock(name)
	if err != nil {
		return fmt.Errorf("job %s: %w", name, err)
	}
	defer release()
	all, start := r.session.Tally(), time.Now()
	record := r.Status(name).Record
	record.BytesUploaded = 0
	if r.runBeforeHooks(ctx, name, all); all.Err == nil {
		record.BytesUploaded, err = r.work(ctx, name, false)
		all.Add(ctx, err)
	}
	r.runAfterHooks(ctx, name, all)
	record.LastRun, record.Seconds = time.Now(), time.Since(start).Seconds()
	if record.ExitCode, _ = outcome.Verdict(ctx, all.Err); all.Err == nil {
		record.LastSuccess = record.LastRun
	}
	all.Add(ctx, r.book.Write(name, record))
	r.report.Ended(r.statusOf(name, record))
	return all.Err
}

// DryRun reports what Run would back up and forget. It runs no command and leaves no record.
func (r *Runner) DryRun(ctx context.Context, name string) error {
	if stream := r.File.Jobs[name].Stdin; stream != "" {
		r.report.WouldStream(name, stream)
		return nil
	}
	_, err := r.work(ctx, name, true)
	return err
}

// work does the job in each of its vaults, whatever becomes of the others.
func (r *Runner) work(ctx context.Context, name string, dryRun bool) (uploaded int64, _ error) {
	j, all := r.File.Jobs[name], r.session.Tally()
	plan, err := backupplan.New(ctx, r.session.User, backupplan.Request{Job: j, Dir: filepath.Dir(r.File.Path), DryRun: dryRun}, all)
	if err != nil || plan.IsEmpty() {
		all.Add(ctx, err)
		return 0, all.Err
	}
	for _, vault := range j.Vaults {
		if ctx.Err() != nil {
			return uploaded, ctx.Err()
		}
		r.report.Entering(name, vault)
		err := r.session.WithBackupVault(ctx, "@"+vault, dryRun, func(v *access.Vault) error {
			stored, err := plan.Run(ctx, v, r.report)
			uploaded += v.Traffic().BytesUploaded
			if len(stored) == 0 || ctx.Err() != nil {
				return err
			}
			return r.maintain(ctx, v, plan, stored, err)
		})
		if all.Add(ctx, err); err != nil && ctx.Err() == nil && len(j.Vaults) > 1 {
			r.report.FailedIn(name, vault)
		}
	}
	return uploaded, all.Err
}

// Status is what is known of a job's runs. A record that cannot be read counts as none.
func (r *Runner) Status(name string) Status {
	record, err := r.book.Read(name)
	if err != nil {
		r.session.Warn(err)
	}
	return r.statusOf(name, record)
}

func (r *Runner) statusOf(name string, record Record) Status {
	return Status{Job: name, Record: record, Overdue: record.Overdue(time.Now(), r.File.Jobs[name].Patience())}
}

// Statuses is Status for every job, by name.
func (r *Runner) Statuses() (all []Status) {
	for _, name := range r.File.JobNames() {
		all = append(all, r.Status(name))
	}
	return all
}
