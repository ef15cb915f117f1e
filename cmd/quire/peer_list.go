package main

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/protocol/peer"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
)

func (a *app) peerListCommand() *cli.Command {
	return &cli.Command{
		Name:      "list",
		Usage:     "list the peers that this machine knows, and its sessions",
		UsageText: examples("quire peer list", "quire peer list --online"),
		Flags:     []cli.Flag{&cli.BoolFlag{Name: "online", Usage: "also ask each session's relay who is there now"}, a.relayCAFlag()},
		Action:    a.peerAction(0, 0, a.runPeerList),
	}
}

// peerSessionRow is a session that this machine hosts or has joined.
type peerSessionRow struct {
	Type    string `json:"type"`
	Session string `json:"session"`
	URL     string `json:"url"`
	Dir     string `json:"dir,omitempty"`
	Host    string `json:"host,omitempty"`

	relay string
	key   []byte
}

func peerSessions(state *identity.State) (rows []peerSessionRow) {
	for _, dir := range slices.Sorted(maps.Keys(state.Hosted)) {
		if s := state.Hosted[dir]; s.Relay != "" { // or it has never been online
			rows = append(rows, peerSessionRow{Type: "hosted", Session: peer.SessionOf(s), Dir: dir, relay: s.Relay, key: s.SessionKey})
		}
	}
	for _, session := range slices.Sorted(maps.Keys(state.Joined)) {
		s := state.Joined[session]
		row := peerSessionRow{Type: "joined", Session: session, relay: s.Relay, key: s.SessionKey}
		if host, err := state.Find(s.Host.String()); err == nil {
			row.Host = host.ID
		}
		rows = append(rows, row)
	}
	return rows
}

func (a *app) runPeerList(c *cli.Context, machine peer.Machine) error {
	state, err := machine.Store.Load()
	if err != nil {
		return err
	}
	for _, p := range state.Peers {
		standing := "trusted"
		if p.Revoked {
			standing = "revoked"
		}
		a.row(struct {
			Type string `json:"type"`
			identity.Peer
		}{"peer", p}, "%s  %-12s  %s  %s", standing, cmp.Or(p.ID, "(not met)"), p.Fingerprint, p.Name)
	}
	sessions := peerSessions(state)
	var failed error
	for _, s := range sessions {
		address := peer.Address{Session: s.Session, Vault: peer.DefaultVault, Relay: s.relay}
		s.URL = address.String()
		a.row(s, "%-7s  %-12s  %s", s.Type, s.Dir+s.Host, s.URL)
		if c.Bool("online") {
			failed = errors.Join(failed, a.listOnline(c.Context, machine, address, s.key))
		}
	}
	if len(state.Peers)+len(sessions) == 0 {
		a.notef("No peers yet. Start with `quire peer host` or `quire peer join`.")
	}
	return failed
}

func (a *app) listOnline(ctx context.Context, machine peer.Machine, address peer.Address, key []byte) error {
	cards, err := machine.Online(ctx, address, key)
	for _, card := range cards {
		role := "client"
		if card.Offer != nil {
			role = "host: " + describeOffer(*card.Offer)
		}
		a.row(struct {
			Type    string `json:"type"`
			Session string `json:"session"`
			peer.Card
		}{"online", address.Session, card}, "online   %-12s  %s (%s)", card.ID, card.Name, role)
	}
	return err
}
