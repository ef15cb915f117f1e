package access

import (
	"context"
	"net/url"
	"os"
	"strings"

	"github.com/quire-backup/quire/backend"
	syncbackend "github.com/quire-backup/quire/backend/syncretism"
	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/base/hint"
)

func openSyncretism(ctx context.Context, u *url.URL) (backend.Backend, error) {
	cfg, err := parseSyncretismURL(u)
	if err != nil {
		return nil, hint.With(err, "the form is syncretism://host:port/absolute/path?key=FILE, optionally with &handshake=classic")
	}
	// Only an original server needs a cache, and then Open says so.
	cfg.CacheDir, _ = config.CacheDir()
	return syncbackend.Open(ctx, cfg)
}

func parseSyncretismURL(u *url.URL) (syncbackend.Config, error) {
	cfg := syncbackend.Config{Address: u.Host, Path: u.Path}
	// In a file's name, a plus is a plus.
	query, err := url.ParseQuery(strings.ReplaceAll(u.RawQuery, "+", "%2B"))
	if err != nil {
		return cfg, outcome.Usagef("the vault's URL is malformed: %v", err)
	}
	for name, values := range query {
		switch value := values[0]; {
		case len(values) > 1:
			return cfg, outcome.Usagef("the vault's URL gives %q twice", name)
		case name == "key":
			cfg.KeyFile = value
		case name == "handshake" && (value == "classic" || value == "mlkem"):
			cfg.Classic = value == "classic"
		case name == "handshake":
			return cfg, outcome.Usagef("there is no handshake %q", value)
		default:
			return cfg, outcome.Usagef("a Syncretism vault has no option %q", name)
		}
	}
	switch {
	case u.Hostname() == "" || u.Port() == "":
		err = outcome.Usagef("the vault's URL needs a host and a port")
	case u.User != nil:
		err = outcome.Usagef("Syncretism has no user names or passwords")
	case u.Fragment != "":
		err = outcome.Usagef("a # in the vault's URL must be written %%23")
	case u.Path == "":
		err = outcome.Usagef("the vault's URL needs the vault's path on the server")
	case cfg.KeyFile == "":
		err = outcome.Usagef("the vault's URL names no key file")
	case strings.HasPrefix(cfg.KeyFile, "~/"): // No shell expands it in the middle of a word.
		var home string
		home, err = os.UserHomeDir()
		cfg.KeyFile = home + cfg.KeyFile[1:]
	}
	return cfg, err
}
