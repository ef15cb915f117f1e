package access

import (
	"context"
	"os"
	"strings"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/b2"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/backend/rclone"
	"github.com/quire-backup/quire/backend/s3"
	"github.com/quire-backup/quire/backend/sftp"
	v3 "github.com/quire-backup/quire/backend/v3"
	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/transfer/throttle"
)

// environment guards the process's variables, for a page that opens vaults side by side.
var environment sync.RWMutex

// withEnv sets the vault's variables until undo is called. The cloud libraries read
// credentials from nowhere else, and one vault's must not reach the next.
func (t *Target) withEnv() (undo func(), err error) {
	if len(t.Env) == 0 {
		environment.RLock()
		return environment.RUnlock, nil
	}
	environment.Lock()
	var steps []func() error
	undo = func() {
		defer environment.Unlock()
		for _, step := range steps {
			_ = step() // The name was accepted a moment ago.
		}
	}
	for name, value := range t.Env {
		before, wasSet := os.LookupEnv(name)
		if err := os.Setenv(name, value); err != nil {
			undo()
			return nil, outcome.Usagef("%s: cannot set the variable %q", t.Typed, name)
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

func (s *Session) openBackend(ctx context.Context, t *Target) (backend.Backend, error) {
	undo, err := t.withEnv()
	if err != nil {
		return nil, err
	}
	defer undo()
	store, err := s.dial(ctx, t)
	if err != nil || t.LimitUpload == 0 && t.LimitDownload == 0 {
		return store, err
	}
	return throttle.Wrap(store, int64(t.LimitUpload), int64(t.LimitDownload)), nil
}

func (s *Session) dial(ctx context.Context, t *Target) (backend.Backend, error) {
	u := t.Place.URL
	if t.StorageClass != "" && (u == nil || u.Scheme != "s3") {
		return nil, outcome.Usagef("%s has no storage classes; only S3 has", t.Typed)
	}
	if u == nil {
		// The directory may be what another program's v3 server received.
		if received, err := v3.OpenReceived(t.Place.Dir, func(err error) { s.Warnf("%v", err) }); received != nil || err != nil {
			return received, err
		}
		return local.Open(t.Place.Dir)
	}
	switch u.Scheme {
	case "s3":
		cfg, err := s3.ParseURL(u)
		if err != nil {
			return nil, outcome.Usagef("%w", err)
		}
		cfg.StorageClass, cfg.CAFile = strings.ToUpper(t.StorageClass), t.CAFile
		return s3.Open(ctx, cfg)
	case "b2":
		cfg, err := b2.ParseURL(u)
		if err != nil {
			return nil, outcome.Usagef("%w", err)
		}
		cfg.CAFile = t.CAFile
		return b2.Open(ctx, cfg)
	case "sftp":
		cfg, err := sftp.ParseURL(u)
		if err != nil {
			return nil, outcome.Usagef("%w", err)
		}
		return sftp.Open(ctx, cfg)
	case "rclone":
		return rclone.Open(ctx, u.Opaque)
	case "peer":
		return openPeer(ctx, u, t.CAFile)
	case "syncretism":
		return openSyncretism(ctx, u)
	}
	return openV3(ctx, u)
}
