package main

import (
	"context"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/protocol/peer"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
)

func (a *app) peerCommands() []*cli.Command {
	return []*cli.Command{a.relayCommand(), {
		Name:  "peer",
		Usage: "back up to a friend's machine, or hold a friend's backups",
		Subcommands: []*cli.Command{
			a.peerIDCommand(), a.peerHostCommand(), a.peerJoinCommand(), a.peerListCommand(),
			a.peerTrustCommand(), a.peerRevokeCommand(), a.peerGrantCommand(),
		},
	}}
}

func (a *app) relayCAFlag() cli.Flag {
	return pathFlag("ca-file", "", "also trust the certificates in `FILE` for the relay (or set "+access.RelayCAVariable+")", &a.Given.CAFile)
}

// peerAction checks the number of arguments, and gives run this machine.
func (a *app) peerAction(least, most int, run func(*cli.Context, peer.Machine) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		if err := wantArgs(c, least, most); err != nil {
			return err
		}
		dir, err := config.Dir()
		if err != nil {
			return err
		}
		return run(c, peer.Machine{Store: identity.NewStore(dir, identity.MachineSources()), RelayCA: access.RelayCA(a.Given.CAFile)})
	}
}

// confirmContact shows the safety key, and asks about it if this side has to decide.
func (a *app) confirmContact(ctx context.Context, contact peer.Contact) (bool, error) {
	if contact.Changed {
		a.warnf("THE KEY OF THIS PEER HAS CHANGED. Someone may be posing as it. Go on only if its owner says that they made a new one.")
	}
	a.sayf("First contact with %s. Read this safety key to each other, by phone or in person:\n\n    %s\n", contact.ID, contact.SafetyKey)
	if !contact.Ask {
		a.sayf("This machine trusts it already. Waiting for the other side to confirm.")
		return true, nil
	}
	return a.Confirm(ctx, "Does the other side show exactly the same?")
}
