package main

import (
	"context"
	"fmt"
	"net"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/protocol/syncretism"
)

func (a *app) serveSyncretismCommand() *cli.Command {
	return &cli.Command{
		Name:      "syncretism",
		Usage:     "serve the vaults and files under a directory to those who have a key",
		ArgsUsage: "--listen ADDR --key FILE [--writable] ROOT",
		Description: "Quire reaches a vault here as syncretism://host:port/absolute/path?key=FILE.\n" +
			"Original clients can pull any directory under ROOT.\n\n" + syncretismCaution,
		UsageText: examples(
			"head -c 32 /dev/urandom > sync.key",
			"quire serve syncretism --listen :9191 --key sync.key --writable /srv/vaults",
		),
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "listen", Required: true, Usage: "the `ADDR` to listen on, as host:port"},
			&cli.StringFlag{Name: "key", Required: true, Usage: "the `FILE` whose first 32 bytes both ends share"},
			&cli.BoolFlag{Name: "writable", Usage: "let whoever has the key write and delete anything under ROOT"},
		},
		Action: func(c *cli.Context) error {
			if err := wantArgs(c, 1, 1); err != nil {
				return err
			}
			job := syncretismService{address: c.String("listen"), keyFile: c.String("key"), root: c.Args().First(), offer: syncretism.ReadVaults}
			if c.Bool("writable") {
				job.offer = syncretism.WriteVaults
			}
			return a.serveSyncretism(c.Context, job)
		},
	}
}

func (a *app) servePlainSyncretism(c *cli.Context) error {
	if err := wantArgs(c, 2, 2); err != nil {
		return err
	}
	job := syncretismService{address: c.Args().Get(0), keyFile: c.String("k"), root: c.Args().Get(1), offer: syncretism.PullsOnly}
	if c.Bool("d") {
		return a.serveSyncretismDetached(c.Context, job, c.String("p"))
	}
	return a.serveSyncretism(c.Context, job)
}

// syncretismService is a server as the command line asks for it.
type syncretismService struct {
	address, keyFile, root string
	offer                  syncretism.Offer
	// listening, if set, is called once clients can connect.
	listening func()
}

func (a *app) serveSyncretism(ctx context.Context, job syncretismService) error {
	if err := checkSyncretismAddress(job.address); err != nil {
		return err
	}
	key, err := syncretism.ReadKey(job.keyFile)
	if err != nil {
		return err
	}
	root, err := filepath.Abs(job.root)
	if err != nil {
		return err
	}
	server, err := syncretism.NewServer(syncretism.ServerConfig{
		Key: key, Root: root, Offer: job.offer,
		Warn: func(err error) { a.warnf("%v", err) },
		Pulled: func(client net.Addr, dir string, files int) {
			a.notef("%s: pulled %q (files sent: %d)", client, dir, files)
		},
	})
	if err != nil {
		return err
	}
	defer server.Close()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", job.address)
	if err != nil {
		return fmt.Errorf("cannot serve: %w", err)
	}
	writable, access := job.offer == syncretism.WriteVaults, "read-only"
	if writable {
		access = "writable"
	}
	a.row(map[string]any{"listening": listener.Addr().String(), "root": root, "writable": writable},
		"serving %s (%s), listening on %s", root, access, listener.Addr())
	if job.listening != nil {
		job.listening()
	}
	return server.Serve(ctx, listener)
}
