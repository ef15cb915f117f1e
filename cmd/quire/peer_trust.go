package main

import (
	"cmp"
	"errors"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/protocol/peer"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
)

func (a *app) peerIDCommand() *cli.Command {
	return &cli.Command{
		Name:  "id",
		Usage: "print this machine's client id and fingerprint",
		Description: "The identity is made on first use, and sealed under QUIRE_MACHINE_KEY, the keychain or the machine id.\n" +
			"After --rotate, peers must trust this machine afresh, and each host must run `quire peer grant OLD NEW`.",
		UsageText: examples("quire peer id", "quire peer id --rotate"),
		Flags:     []cli.Flag{&cli.BoolFlag{Name: "rotate", Usage: "replace the identity with a new one"}},
		Action:    a.peerAction(0, 0, a.runPeerID),
	}
}

func (a *app) runPeerID(c *cli.Context, machine peer.Machine) error {
	old := "OLD"
	if c.Bool("rotate") {
		if before, err := machine.Store.Identity(); err == nil {
			old = before.ID
		}
		setAside, err := machine.Store.Rotate()
		if setAside != "" {
			a.warnf("the old identity, trust list and sessions could not be unsealed; they are kept in %s", setAside)
		}
		if err != nil {
			return err
		}
	}
	self, err := machine.Store.Identity()
	if err != nil {
		return err
	}
	a.row(map[string]any{"id": self.ID, "fingerprint": self.Fingerprint}, "id:          %s\nfingerprint: %s", self.ID, self.Fingerprint)
	if c.Bool("rotate") {
		a.notef("Restart any host on this machine. On each host that holds this machine's backups, run:\n  quire peer trust %s\n  quire peer grant %s %s",
			self.Fingerprint, old, self.ID)
	}
	return nil
}

func (a *app) peerTrustCommand() *cli.Command {
	return &cli.Command{
		Name:        "trust",
		Usage:       "accept a peer's key ahead of time",
		ArgsUsage:   "FINGERPRINT",
		Description: "FINGERPRINT is what `quire peer id` prints on the other machine. Get it by a way that you trust. It also undoes a revocation.",
		UsageText:   examples("quire peer trust FINGERPRINT"),
		Action:      a.peerAction(1, unlimited, a.runPeerTrust), // it may have been typed in groups
	}
}

func (a *app) runPeerTrust(c *cli.Context, machine peer.Machine) error {
	var fingerprint identity.Fingerprint
	if err := fingerprint.UnmarshalText([]byte(strings.Join(c.Args().Slice(), " "))); err != nil {
		return usagef("%w", err)
	}
	var trusted identity.Peer
	err := machine.Store.Update(func(state *identity.State) error {
		trusted = state.Trust(fingerprint)
		return nil
	})
	if err == nil {
		a.row(trusted, "Trusted %s", cmp.Or(trusted.ID, fingerprint.String()))
	}
	return err
}

func (a *app) peerRevokeCommand() *cli.Command {
	return &cli.Command{
		Name:        "revoke",
		Usage:       "stop trusting a peer, and end its connections to this machine",
		ArgsUsage:   "ID",
		Description: "ID is a client id or a fingerprint. The peer's vaults stay on the disk.",
		UsageText:   examples("quire peer revoke ABCD-EFG-HIJ"),
		Action: a.peerAction(1, 1, func(c *cli.Context, machine peer.Machine) error {
			var revoked *identity.Peer
			err := machine.Store.Update(func(state *identity.State) (err error) {
				if revoked, err = state.Find(c.Args().First()); err == nil {
					revoked.Revoked = true
				}
				return err
			})
			if err == nil {
				a.row(revoked, "Revoked %s", cmp.Or(revoked.ID, revoked.Fingerprint.String()))
			}
			return err
		}),
	}
}

func (a *app) peerGrantCommand() *cli.Command {
	return &cli.Command{
		Name:        "grant",
		Usage:       "on a host, give a lost or rotated client's vaults to a new one",
		ArgsUsage:   "OLD NEW",
		Description: "Each is a client id or a fingerprint, and NEW must be trusted. The host may be running. The new client still needs the vault's passphrase.",
		UsageText:   examples("quire peer grant ABCD-EFG-HIJ KLMN-OPQ-RST"),
		Action:      a.peerAction(2, 2, a.runPeerGrant),
	}
}

func (a *app) runPeerGrant(c *cli.Context, machine peer.Machine) error {
	old, heir := c.Args().Get(0), c.Args().Get(1)
	moves, waits, err := peer.Grant(machine.Store, old, heir)
	switch {
	case err != nil:
		return err
	case waits:
		a.row(map[string]any{"waiting_for": heir}, "The vaults of %s will move when a trusted key first connects as %s", old, heir)
	case len(moves) == 0:
		return errors.New(old + " has no vaults to give")
	}
	for _, move := range moves {
		a.row(move, "Moved %s to %s", move.From, move.To)
	}
	a.notef("If the old machine is lost, also run:\n  quire peer revoke %s", old)
	return nil
}
