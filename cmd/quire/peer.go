package main

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/backend"
	peerbackend "github.com/quire-backup/quire/backend/peer"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/peer"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/sync"
)

const (
	peerPasswordVariable = "QUIRE_PEER_PASSWORD"
	relayCAVariable      = "QUIRE_RELAY_CA"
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

func (a *app) openPeer(ctx context.Context, u *url.URL, caFile string) (backend.Backend, error) {
	if _, err := peer.ParseAddress(u.String()); err != nil {
		return nil, usagef("%w", err)
	}
	dir, err := a.configDir()
	if err != nil {
		return nil, err
	}
	return peerbackend.Open(ctx, peerbackend.Config{
		URL: u.String(), ConfigDir: dir, Password: os.Getenv(peerPasswordVariable), RelayCA: relayCA(caFile),
	})
}

// explainPeerAbsence keeps a new machine from starting afresh while its old vault waits for a grant.
func explainPeerAbsence(t *target, err error) error {
	if u := t.place.URL; u == nil || u.Scheme != "peer" || !errors.Is(err, sync.ErrNoVault) {
		return err
	}
	advice := "a host shows each client only its own vaults; if another machine or identity made this one, have the host run: quire peer grant OLD NEW"
	if more := hint.Of(err); more != "" {
		advice += ". If not: " + more
	}
	return hint.With(err, "%s", advice)
}

func relayCA(given string) string { return cmp.Or(given, os.Getenv(relayCAVariable)) }

func (a *app) relayCAFlag() cli.Flag {
	return pathFlag("ca-file", "", "also trust the certificates in `FILE` for the relay (or set "+relayCAVariable+")", &a.given.CAFile)
}

// peerAction checks the number of arguments, and gives run this machine.
func (a *app) peerAction(least, most int, run func(*cli.Context, peer.Machine) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		if err := wantArgs(c, least, most); err != nil {
			return err
		}
		dir, err := a.configDir()
		if err != nil {
			return err
		}
		return run(c, peer.Machine{Store: identity.NewStore(dir, identity.MachineSources()), RelayCA: relayCA(a.given.CAFile)})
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
	return a.confirm(ctx, "Does the other side show exactly the same?")
}
