package main

import (
	"context"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/webui"
)

func (a *app) uiCommand() *cli.Command {
	var (
		opt    webui.Options
		noOpen bool
	)
	return &cli.Command{
		Name:      "ui",
		Usage:     "see how backups stand, and get files back, in the browser",
		ArgsUsage: "[VAULT]",
		Description: "Serves a page for VAULT, or for every vault and job of the configuration, until Ctrl-C.\n" +
			"Whoever has the address that it prints can read your files. The page cannot forget, prune or change keys.",
		UsageText: examples("quire ui", "quire ui /mnt/usb/vault", "quire ui --listen 127.0.0.1:8080 --no-open --json"),
		Flags: a.vaultFlags(
			textFlag("listen", "serve at `ADDRESS`, which without TLS must be loopback; the default is a free port of 127.0.0.1", &opt.Listen),
			switchFlag("no-open", "start no browser", &noOpen),
			pathFlag("tls-cert", "", "serve HTTPS with the PEM certificate chain in `FILE`", &opt.CertFile),
			pathFlag("tls-key", "", "the certificate's key, if it is in a `FILE` of its own", &opt.KeyFile)),
		Action: taking(0, 1, func(ctx context.Context, args cli.Args) error {
			opt.Vault = args.First()
			opt.Ready = func(address, once string) {
				a.row(map[string]string{"url": address}, "%s", address)
				a.notef("The page is at that address, which is its key: keep it to yourself. Press Ctrl-C to stop.")
				if !noOpen {
					go func() {
						if err := webui.OpenBrowser(once); err != nil && ctx.Err() == nil {
							a.notef("No browser could be started (%v), so open the address yourself.", err)
						}
					}()
				}
			}
			return webui.Serve(ctx, a.Session, opt)
		}),
	}
}
