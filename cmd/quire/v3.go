package main

import (
	"cmp"
	"context"
	"net"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/backend"
	v3 "github.com/quire-backup/quire/backend/v3"
	"github.com/quire-backup/quire/internal/app/location"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/protocol/v3/client"
	"github.com/quire-backup/quire/internal/protocol/v3/info"
	"github.com/quire-backup/quire/internal/protocol/v3/pieces"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

const v3Weakness = `Protocol v3's own cryptography is weak (RSA-1024, CBC with a zero IV, no MAC, no server
authentication), and plain files sent by it have only that protection.`

func (a *app) v3Commands() []*cli.Command {
	send := &cli.Command{
		Name:  "send",
		Usage: "upload the plain file that transfer.info names",
		Description: `transfer.info, in the current directory, has three lines: the server as ip:port, a user
name, and the path of a file under 4 GiB. The first run registers the name and writes
me.info beside it. Later runs reconnect with that file.

` + v3Weakness,
		UsageText: examples("quire v3 send"),
		Action: func(c *cli.Context) error {
			if err := wantArgs(c, 0, 0); err != nil {
				return err
			}
			err := a.v3Send(c.Context)
			if err == nil || c.Err() != nil {
				return err
			}
			a.hintFor(err)
			a.sayf("Fatal error: %v", err)
			return silentExit(exitFailed)
		},
	}
	return []*cli.Command{{
		Name:        "v3",
		Usage:       "send plain files by the encrypted file backup protocol, version 3",
		Description: v3Weakness,
		Subcommands: []*cli.Command{send, a.v3ReissueCommand()},
	}}
}

func (a *app) v3Send(ctx context.Context) error {
	transfer, err := info.ReadTransfer("transfer.info")
	if err != nil {
		return err
	}
	source, file, err := client.OpenFile(transfer.Path)
	if err != nil {
		return err
	}
	defer file.Close()
	c, err := client.Connect(ctx, client.Config{
		Address: transfer.Address, User: transfer.User, MePath: "me.info",
		Refused: func() { a.sayf("server responded with an error") },
	})
	if err != nil {
		return err
	}
	defer c.HangUp()
	me := c.Me()
	if me.User != transfer.User {
		a.warnf("sending as %q, the user in me.info, and not as %q", me.User, transfer.User)
	}
	sum, err := c.Send(ctx, source)
	if err != nil {
		return err
	}
	a.row(map[string]any{"file": source.Name, "bytes": source.Size, "cksum": sum, "user": me.User, "id": me.ID.String()},
		"sent %s: %d bytes, cksum %d", source.Name, source.Size, sum)
	return nil
}

func (a *app) openV3(ctx context.Context, u *url.URL) (backend.Backend, error) {
	cfg, err := parseV3Location(u)
	if err != nil {
		return nil, hint.With(err, "write v3://USER@HOST:PORT/NAME; the options are ?me=FILE and ?piece=SIZE")
	}
	dir, err := a.configDir()
	if err != nil {
		return nil, err
	}
	cfg.StateDir = filepath.Join(dir, "v3")
	return v3.Open(ctx, cfg)
}

func parseV3Location(u *url.URL) (v3.Config, error) {
	cfg := v3.Config{User: u.User.Username(), Name: strings.Trim(u.Path, "/")}
	if _, has := u.User.Password(); has {
		return cfg, usagef("protocol v3 has no passwords")
	}
	if u.Hostname() == "" {
		return cfg, usagef("the vault's address has no host")
	}
	port := u.Port()
	if port == "" {
		port = strconv.Itoa(info.DefaultPort)
	}
	cfg.Address = net.JoinHostPort(u.Hostname(), port)
	if err := cmp.Or(wire.CheckUserName(cfg.User), wire.CheckVaultName(cfg.Name)); err != nil {
		return cfg, usagef("%v", err)
	}
	// In a file's name, a plus is a plus.
	options, err := url.ParseQuery(strings.ReplaceAll(u.RawQuery, "+", "%2B"))
	if err != nil || u.Fragment != "" {
		return cfg, usagef("the vault's URL is malformed: write %% as %%25, # as %%23 and ; as %%3B")
	}
	for option, values := range options {
		var piece human.Size
		switch value := values[0]; {
		case len(values) > 1 || value == "":
			return cfg, usagef("the option %q needs exactly one value", option)
		case option == "me":
			cfg.MeFile = location.ExpandHome(value)
		case option != "piece":
			return cfg, usagef("a v3 vault has no option %q", option)
		case piece.UnmarshalText([]byte(value)) != nil || piece < 1 || piece > pieces.MaxSize:
			return cfg, usagef("piece takes a size of at most 8MiB, not %q", value)
		default:
			cfg.PieceSize = int(piece)
		}
	}
	return cfg, nil
}

// openReceived returns nil, and no error, unless dir is what another program's v3 server received.
func (a *app) openReceived(dir string) (backend.Backend, error) {
	return v3.OpenReceived(dir, func(err error) { a.warnf("%v", err) })
}
