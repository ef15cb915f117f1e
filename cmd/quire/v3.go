package main

import (
	"context"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/protocol/v3/client"
	"github.com/quire-backup/quire/internal/protocol/v3/info"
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
			return outcome.Silent(outcome.Failed)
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
