package main

import (
	"crypto"
	"errors"
	"io/fs"
	"net"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/protocol/v3/info"
	"github.com/quire-backup/quire/internal/protocol/v3/server"
)

func (a *app) serveV3Command() *cli.Command {
	return &cli.Command{
		Name:      "v3",
		Usage:     "receive plain files and keep vaults, over protocol v3",
		ArgsUsage: "ROOT",
		Description: `Plain files are kept in ROOT/ID/, vaults in ROOT/vaults/ID/NAME/, and the clients in
ROOT/defensive.db. Anyone who can reach the port can register and upload.

Without --listen it listens on every interface, at the port in port.info (in the current
directory, or else in ROOT), or else at 1256.

` + v3Weakness,
		UsageText: examples("quire serve v3 --listen :1256 /srv/backups", "quire serve v3 --oaep sha1 ."),
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "listen", Usage: "listen at `ADDR`, such as 127.0.0.1:1256"},
			&cli.StringFlag{Name: "oaep", Value: "sha256", Usage: "wrap session keys with `HASH`: sha256, or sha1, which most other clients need"},
		},
		Action: a.serveV3,
	}
}

func (a *app) serveV3(c *cli.Context) (err error) {
	if err := wantArgs(c, 1, 1); err != nil {
		return err
	}
	hashes := map[string]crypto.Hash{"sha256": crypto.SHA256, "sha1": crypto.SHA1}
	hash, ok := hashes[strings.ReplaceAll(strings.ToLower(c.String("oaep")), "-", "")]
	if !ok {
		return usagef("--oaep takes sha256 or sha1, not %q", c.String("oaep"))
	}
	root, address := c.Args().First(), c.String("listen")
	if address == "" {
		address = ":" + strconv.Itoa(a.v3Port(root))
	}
	// A second server started by mistake stops here, before it touches the first one's uploads.
	listener, err := new(net.ListenConfig).Listen(c.Context, "tcp", address)
	if err != nil {
		return err
	}
	defer listener.Close()
	s, err := server.Open(c.Context, root, server.Options{
		OAEP: hash,
		Stored: func(user, path string, size int64) {
			a.row(map[string]any{"user": user, "path": path, "bytes": size}, "%s sent %s: %d bytes", user, path, size)
		},
		Trouble: func(from net.Addr, err error) { a.warnf("%s: %v", from.String(), err) },
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	a.row(map[string]string{"listening": listener.Addr().String()}, "listening on %s", listener.Addr().String())
	return s.Serve(c.Context, listener)
}

func (a *app) v3Port(root string) int {
	port, err := info.ReadPort("port.info")
	if errors.Is(err, fs.ErrNotExist) {
		port, err = info.ReadPort(filepath.Join(root, "port.info"))
	}
	if err != nil {
		a.warnf("%v; using port %d", err, info.DefaultPort)
		return info.DefaultPort
	}
	return port
}

func (a *app) v3ReissueCommand() *cli.Command {
	return &cli.Command{
		Name:      "reissue",
		Usage:     "on the server, make a new me.info for a user who has lost theirs",
		ArgsUsage: "ROOT USER",
		Description: `The user keeps their id, files and vaults, and the old me.info opens no new connection.
The server may be running. Hand the file over by a way that you trust: it is a private key.`,
		UsageText: examples("quire v3 reissue /srv/backups alice --to alice.info"),
		Flags:     []cli.Flag{&cli.StringFlag{Name: "to", Value: "me.info", Usage: "write `FILE`, which must not exist"}},
		Action: func(c *cli.Context) error {
			if err := wantArgs(c, 2, 2); err != nil {
				return err
			}
			user, to := c.Args().Get(1), c.String("to")
			id, err := server.Reissue(c.Context, c.Args().First(), user, to)
			if err != nil {
				return err
			}
			a.row(map[string]string{"user": user, "id": id.String(), "path": to}, "wrote %s for %s (id %s)", to, user, id.String())
			return nil
		},
	}
}
