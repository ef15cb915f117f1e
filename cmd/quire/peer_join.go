package main

import (
	"cmp"
	"context"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/base/shell"
	"github.com/quire-backup/quire/internal/protocol/peer"
)

func (a *app) peerJoinCommand() *cli.Command {
	return &cli.Command{
		Name:      "join",
		Usage:     "meet a host, compare the safety key, and remember the session",
		ArgsUsage: "ADDRESS",
		Description: "ADDRESS is what `quire peer host` printed. The password is " + access.PeerPasswordVariable + ", or is asked for.\n" +
			"After this, backups to the address need nobody at the keyboard.",
		UsageText: examples("quire peer join 'peer://SESSION/backup?relay=https://relay.example.org'"),
		Flags:     []cli.Flag{&cli.StringFlag{Name: "relay", Usage: "the relay's `URL`, in place of the one in ADDRESS"}, a.relayCAFlag()},
		Action:    a.peerAction(1, 1, a.runPeerJoin),
	}
}

func (a *app) runPeerJoin(c *cli.Context, machine peer.Machine) error {
	address, err := peer.ParseAddress(c.Args().First())
	if err != nil {
		return usagef("%w", err)
	}
	address.Relay, address.Vault = cmp.Or(c.String("relay"), address.Relay), cmp.Or(address.Vault, peer.DefaultVault)
	opt := peer.JoinOptions{Password: os.Getenv(access.PeerPasswordVariable), Afresh: true}
	if a.interactive() {
		machine.Confirm = a.confirmContact
		opt.AskPassword = func(ctx context.Context) (string, error) { return a.Answer(ctx, "Session password: ", true) }
	}
	client, err := peer.Join(c.Context, machine, address, opt)
	if err != nil {
		return err
	}
	defer client.Close()
	vault, offer := client.Address.String(), *cmp.Or(client.Host.Offer, &peer.Offer{})
	a.row(map[string]any{"session": address.Session, "url": vault, "host": client.Host},
		"Joined %s on %s (%s)", client.Host.ID, client.Host.Name, describeOffer(offer))
	next := shell.Quote(vault)
	if a.Given.CAFile != "" {
		next += " --ca-file " + shell.Quote(a.Given.CAFile)
	}
	a.notef("Next:\n  quire backup FOLDER %s", next)
	return nil
}
