package access

import (
	"cmp"
	"context"
	"net"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/quire-backup/quire/backend"
	v3 "github.com/quire-backup/quire/backend/v3"
	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/app/location"
	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/protocol/v3/info"
	"github.com/quire-backup/quire/internal/protocol/v3/pieces"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

func openV3(ctx context.Context, u *url.URL) (backend.Backend, error) {
	cfg, err := parseV3Location(u)
	if err != nil {
		return nil, hint.With(err, "write v3://USER@HOST:PORT/NAME; the options are ?me=FILE and ?piece=SIZE")
	}
	dir, err := config.Dir()
	if err != nil {
		return nil, err
	}
	cfg.StateDir = filepath.Join(dir, "v3")
	return v3.Open(ctx, cfg)
}

func parseV3Location(u *url.URL) (v3.Config, error) {
	cfg := v3.Config{User: u.User.Username(), Name: strings.Trim(u.Path, "/")}
	if _, has := u.User.Password(); has {
		return cfg, outcome.Usagef("protocol v3 has no passwords")
	}
	if u.Hostname() == "" {
		return cfg, outcome.Usagef("the vault's address has no host")
	}
	port := u.Port()
	if port == "" {
		port = strconv.Itoa(info.DefaultPort)
	}
	cfg.Address = net.JoinHostPort(u.Hostname(), port)
	if err := cmp.Or(wire.CheckUserName(cfg.User), wire.CheckVaultName(cfg.Name)); err != nil {
		return cfg, outcome.Usagef("%v", err)
	}
	// In a file's name, a plus is a plus.
	options, err := url.ParseQuery(strings.ReplaceAll(u.RawQuery, "+", "%2B"))
	if err != nil || u.Fragment != "" {
		return cfg, outcome.Usagef("the vault's URL is malformed: write %% as %%25, # as %%23 and ; as %%3B")
	}
	for option, values := range options {
		var piece human.Size
		switch value := values[0]; {
		case len(values) > 1 || value == "":
			return cfg, outcome.Usagef("the option %q needs exactly one value", option)
		case option == "me":
			cfg.MeFile = location.ExpandHome(value)
		case option != "piece":
			return cfg, outcome.Usagef("a v3 vault has no option %q", option)
		case piece.UnmarshalText([]byte(value)) != nil || piece < 1 || piece > pieces.MaxSize:
			return cfg, outcome.Usagef("piece takes a size of at most 8MiB, not %q", value)
		default:
			cfg.PieceSize = int(piece)
		}
	}
	return cfg, nil
}
