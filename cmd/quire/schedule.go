package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/app/schedule"
)

type scheduleOptions struct {
	with, metricsFile string
	print, remove     bool
}

func (a *app) scheduleCommand() *cli.Command {
	var opt scheduleOptions
	return &cli.Command{
		Name:      "schedule",
		Usage:     "have the system run a job regularly",
		ArgsUsage: "JOB",
		Description: "Installs and starts a systemd timer, a launchd agent or a cron line for the user.\n" +
			"The job's keys \"every\" and \"at\" say when; the default is each day at noon.",
		UsageText: examples("quire schedule home", "quire schedule home --with cron --print", "quire schedule home --remove"),
		Flags: []cli.Flag{
			switchFlag("print", "only show what would be written", &opt.print, "dry-run"),
			switchFlag("remove", "stop running the job", &opt.remove),
			choiceFlag("with", "use this `SCHEDULER`: systemd, launchd or cron", &opt.with, "systemd", "launchd", "cron"),
			pathFlag("metrics-file", "", "have each run write Prometheus metrics to `FILE`", &opt.metricsFile),
			a.configFlag(),
		},
		Action: func(c *cli.Context) error {
			if err := wantArgs(c, 1, 1); err != nil {
				return err
			}
			if opt.print && opt.remove {
				return usagef("--print and --remove cannot go together")
			}
			return a.schedule(c.Context, c.Args().First(), opt)
		},
	}
}

func (a *app) schedule(ctx context.Context, name string, opt scheduleOptions) error {
	scheduler, err := schedule.Named(opt.with)
	if err != nil {
		return err
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return err
	}
	plan := schedule.Plan{Job: name, Home: home, ConfigHome: cmp.Or(os.Getenv("XDG_CONFIG_HOME"), filepath.Join(home, ".config"))}
	if opt.remove {
		// The job may be gone from the configuration already.
		if opt.with == "" {
			return a.unschedule(ctx, plan, schedule.All()...)
		}
		return a.unschedule(ctx, plan, scheduler)
	}
	file, err := a.Config()
	if err != nil {
		return err
	}
	job, err := file.Job(name)
	if err != nil {
		return err
	}
	if err := fillPlan(&plan, file.Path, job, opt.metricsFile); err != nil {
		return err
	}
	if !opt.print {
		if err := scheduler.Install(ctx, plan); err != nil {
			return err
		}
		a.dropOtherSchedules(ctx, plan, scheduler)
	}
	for _, written := range scheduler.Files(plan) {
		a.jsonRow(map[string]any{"job": name, "scheduler": scheduler.Name(), "path": written.Path, "text": written.Text, "installed": !opt.print})
		switch {
		case !opt.print:
			a.linef("scheduled %s in %s", name, cmp.Or(written.Path, "your crontab"))
		case written.Path != "":
			a.notef("# %s", written.Path)
			fallthrough
		default:
			a.text(written.Text)
		}
	}
	if !opt.print {
		a.adviseOnSchedule(scheduler.Name(), file, job)
	}
	return nil
}

// dropOtherSchedules keeps a job that has moved to another scheduler from running twice.
func (a *app) dropOtherSchedules(ctx context.Context, plan schedule.Plan, kept schedule.Scheduler) {
	for _, other := range schedule.All() {
		if other == kept {
			continue
		}
		if found, err := other.Remove(ctx, plan); found && err != nil {
			a.warnf("%s may still run %s too: %v", other.Name(), plan.Job, err)
		} else if found {
			a.notef("Removed its earlier schedule from %s.", other.Name())
		}
	}
}

func (a *app) unschedule(ctx context.Context, plan schedule.Plan, schedulers ...schedule.Scheduler) error {
	if err := config.CheckName(plan.Job); err != nil {
		return usagef("%w", err)
	}
	plan.Command = []string{"quire"}
	var failed, unread error
	found := false
	for _, scheduler := range schedulers {
		switch had, err := scheduler.Remove(ctx, plan); {
		case !had:
			unread = errors.Join(unread, err)
		case err != nil:
			found, failed = true, errors.Join(failed, err)
		default:
			found = true
			a.row(map[string]any{"job": plan.Job, "scheduler": scheduler.Name(), "installed": false},
				"%s is no longer scheduled with %s", plan.Job, scheduler.Name())
		}
	}
	switch {
	case found:
		return failed
	case len(schedulers) == 1:
		return cmp.Or(unread, errors.New(plan.Job+" is not scheduled with "+schedulers[0].Name()))
	}
	return cmp.Or(unread, errors.New(plan.Job+" is not scheduled"))
}

func fillPlan(plan *schedule.Plan, configPath string, job config.Job, metricsFile string) error {
	program, err := programPath()
	if err != nil {
		return err
	}
	plan.Every, plan.At = job.Every, job.At
	plan.Command = []string{program, "run", plan.Job, "--quiet", "--config", configPath}
	if metricsFile != "" {
		if metricsFile, err = filepath.Abs(metricsFile); err != nil {
			return err
		}
		plan.Command = append(plan.Command, "--metrics-file", metricsFile)
	}
	// The job must find the same state as the commands that are typed.
	for _, name := range []string{"XDG_CONFIG_HOME", "XDG_CACHE_HOME"} {
		if value := os.Getenv(name); value != "" {
			plan.Env = append(plan.Env, name+"="+value)
		}
	}
	return plan.Check()
}

// programPath prefers the name on PATH, which may be a link that outlives an upgrade, to the file behind it.
func programPath() (string, error) {
	running, err := os.Executable()
	if err != nil {
		return "", err
	}
	if found, err := exec.LookPath("quire"); err == nil && filepath.IsAbs(found) {
		one, errOne := os.Stat(found)
		other, errOther := os.Stat(running)
		if errOne == nil && errOther == nil && os.SameFile(one, other) {
			return found, nil
		}
	}
	return running, nil
}

// adviseOnSchedule names what would make a job that works in this shell fail outside it.
func (a *app) adviseOnSchedule(scheduler string, file *config.File, job config.Job) {
	save := "quire key save"
	switch scheduler {
	case "systemd":
		a.notef("To run it while you are logged out too: loginctl enable-linger")
	case "cron":
		save += " --file"
	}
	for _, name := range job.Vaults {
		if vault := file.Vaults[name]; vault.PassphraseFile+vault.PassphraseCommand+vault.Env["QUIRE_PASSPHRASE"] == "" {
			a.notef("A scheduled run cannot ask for a passphrase. Unless you have already, run: %s @%s", save, name)
		}
	}
	a.notef("To learn if it stops working: quire run --check")
}
