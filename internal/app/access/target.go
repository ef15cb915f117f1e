package main

import (
	"cmp"
	"context"
	"os"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/b2"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/backend/s3"
	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/app/location"
	"github.com/quire-backup/quire/internal/base/shell"
	"github.com/quire-backup/quire/internal/transfer/throttle"
)

// target is a vault as the command line and the configuration describe it.
type target struct {
	config.Vault
	// typed is what the person calls it.
	typed string
	place location.Location
}

// target reads a VAULT argument. Flags win over the configuration.
func (a *app) target(text string) (*target, error) {
	t := &target{typed: text, Vault: config.Vault{Location: text}}
	if strings.HasPrefix(text, "@") {
		file, err := a.loadConfig()
		if err != nil {
			return nil, err
		}
		if t.Vault, err = file.Vault(text); err != nil {
			return nil, usagef("%w", err)
		}
	}
	given := a.given
	if given.PassphraseFile != "" || given.PassphraseCommand != "" {
		t.PassphraseFile, t.PassphraseCommand = given.PassphraseFile, given.PassphraseCommand
	}
	t.Layout, t.Compression = cmp.Or(given.Layout, t.Layout), cmp.Or(given.Compression, t.Compression)
	t.LimitUpload, t.LimitDownload = cmp.Or(given.LimitUpload, t.LimitUpload), cmp.Or(given.LimitDownload, t.LimitDownload)
	t.StorageClass, t.CAFile = cmp.Or(given.StorageClass, t.StorageClass), cmp.Or(given.CAFile, t.CAFile)
	var err error
	if t.place, err = location.Parse(t.Location); err != nil {
		return nil, usagef("%w", err)
	}
	return t, nil
}

// argument is the vault as a command in a hint has it. It holds no secret.
func (t *target) argument() string {
	if strings.HasPrefix(t.typed, "@") {
		return t.typed
	}
	return shell.Quote(t.place.String())
}

func expandAll(paths []string) (expanded []string) {
	for _, path := range paths {
		expanded = append(expanded, location.ExpandHome(path))
	}
	return expanded
}

// withEnv sets the vault's variables until undo is called. The cloud libraries read
// credentials from nowhere else, and one vault's must not reach the next.
func (t *target) withEnv() (undo func(), err error) {
	var steps []func() error
	undo = func() {
		for _, step := range steps {
			_ = step() // The name was accepted a moment ago.
		}
	}
	for name, value := range t.Env {
		before, wasSet := os.LookupEnv(name)
		if err := os.Setenv(name, value); err != nil {
			undo()
			return nil, usagef("%s: cannot set the variable %q", t.typed, name)
		}
		steps = append(steps, func() error {
			if wasSet {
				return os.Setenv(name, before)
			}
			return os.Unsetenv(name)
		})
	}
	return undo, nil
}

func (a *app) openBackend(ctx context.Context, t *target) (backend.Backend, error) {
	undo, err := t.withEnv()
	if err != nil {
		return nil, err
	}
	defer undo()
	store, err := a.dial(ctx, t)
	if err != nil || t.LimitUpload == 0 && t.LimitDownload == 0 {
		return store, err
	}
	return throttle.Wrap(store, int64(t.LimitUpload), int64(t.LimitDownload)), nil
}

func (a *app) dial(ctx context.Context, t *target) (backend.Backend, error) {
	u := t.place.URL
	if t.StorageClass != "" && (u == nil || u.Scheme != "s3") {
		return nil, usagef("%s has no storage classes; only S3 has", t.typed)
	}
	if u == nil {
		if received, err := a.openReceived(t.place.Dir); received != nil || err != nil {
			return received, err
		}
		return local.Open(t.place.Dir)
	}
	switch u.Scheme {
	case "s3":
		cfg, err := s3.ParseURL(u)
		if err != nil {
			return nil, usagef("%w", err)
		}
		cfg.StorageClass, cfg.CAFile = strings.ToUpper(t.StorageClass), t.CAFile
		return s3.Open(ctx, cfg)
	case "b2":
		cfg, err := b2.ParseURL(u)
		if err != nil {
			return nil, usagef("%w", err)
		}
		cfg.CAFile = t.CAFile
		return b2.Open(ctx, cfg)
	case "peer":
		return a.openPeer(ctx, u, t.CAFile)
	case "syncretism":
		return a.openSyncretism(ctx, u)
	}
	return a.openV3(ctx, u)
}
