package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/app/gcpace"
	"github.com/quire-backup/quire/sync"
)

// vault is an unlocked vault, and how it was reached.
type vault struct {
	*sync.Vault
	target     *target
	passphrase passphrase
}

// opener is sync.Open or one of its kin.
type opener func(context.Context, backend.Backend, sync.Options) (*sync.Vault, error)

// withBackend reaches the storage that a VAULT argument names, for as long as use runs.
func (a *app) withBackend(ctx context.Context, text string, use func(*target, backend.Backend) error) error {
	t, err := a.target(text)
	if err != nil {
		return err
	}
	store, err := a.openBackend(ctx, t)
	if err != nil {
		return err
	}
	err = explainPeerAbsence(t, use(t, store))
	a.endProgress()
	if closeErr := store.Close(); closeErr != nil && err == nil {
		return fmt.Errorf("closing %s: %w", t.place, closeErr)
	}
	return err
}

// withVault unlocks the vault that a VAULT argument names, for as long as use runs.
func (a *app) withVault(ctx context.Context, text string, open opener, use func(*vault) error) error {
	return a.withBackend(ctx, text, func(t *target, store backend.Backend) error {
		v := &vault{target: t}
		opt, err := a.vaultOptions(t)
		if err != nil {
			return err
		}
		opt.AskPassphrase = func(id string) (_ string, err error) {
			if id == "" {
				return a.firstPassphrase(ctx, t)
			}
			v.passphrase, err = a.findPassphrase(ctx, t, id)
			return v.passphrase.text, err
		}
		gcpace.Tune()
		if v.Vault, err = open(ctx, store, opt); errors.Is(err, sync.ErrWrongPassphrase) {
			return v.passphrase.explainWrong(err)
		} else if err != nil {
			return err
		}
		if v.Created() {
			a.notef("Created a vault at %s, in the %s layout.", t.place.String(), v.Layout())
			a.notef("Keep its passphrase somewhere safe: a lost passphrase cannot be recovered, and the backups are lost with it.")
		}
		return a.withKeyFault(ctx, v, use(v))
	})
}

// withKeyFault keeps a damaged key file from going unnoticed while its spare does the work.
func (a *app) withKeyFault(ctx context.Context, v *vault, err error) error {
	fault := v.KeyFault()
	if fault == nil || err != nil && (err.Error() == fault.Error() || isClosedPipe(err)) {
		return err
	}
	all := outcome{app: a}
	all.add(ctx, err)
	all.add(ctx, fault)
	return all.err
}

// withView is withVault for a command that only reads and prints.
func (a *app) withView(ctx context.Context, text string, use func(context.Context, *sync.View) error) error {
	ctx = a.whileRead(ctx)
	return a.withVault(ctx, text, sync.Open, func(v *vault) error {
		view, err := v.View(ctx)
		if err != nil {
			return err
		}
		defer view.Close()
		return use(ctx, view)
	})
}

// onVault makes the action of a command whose first argument is a vault that must exist.
func (a *app) onVault(least, most int, use func(context.Context, *vault, cli.Args) error) cli.ActionFunc {
	return taking(least, most, func(ctx context.Context, args cli.Args) error {
		return a.withVault(ctx, args.First(), sync.Open, func(v *vault) error { return use(ctx, v, args) })
	})
}

// onView is onVault for a command that only reads and prints.
func (a *app) onView(least, most int, use func(context.Context, *sync.View, cli.Args) error) cli.ActionFunc {
	return taking(least, most, func(ctx context.Context, args cli.Args) error {
		return a.withView(ctx, args.First(), func(ctx context.Context, view *sync.View) error { return use(ctx, view, args) })
	})
}

func (a *app) vaultOptions(t *target) (opt sync.Options, err error) {
	opt = sync.Options{
		Layout: t.Layout, Location: t.place.String(), AcceptRollback: a.acceptRollback,
		Progress: a.showProgress, Problem: a.problem, Warn: a.warn,
	}
	if opt.StateDir, err = a.configDir(); err == nil {
		opt.CacheDir, err = a.cacheDir()
	}
	return opt, err
}

// problem names a path that a job could not deal with.
func (a *app) problem(path string, err error) {
	if !strings.Contains(err.Error(), path) {
		err = fmt.Errorf("%s: %w", path, err)
	}
	a.sayf(a.coloured(red, "quire:")+" %v", err)
}
