package main

import (
	"context"
	"errors"
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/dustin/go-humanize"
	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/base/shell"
	"github.com/quire-backup/quire/internal/protocol/peer"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

func (a *app) peerHostCommand() *cli.Command {
	return &cli.Command{
		Name:      "host",
		Usage:     "offer a directory to trusted peers, and keep running",
		ArgsUsage: "DIR",
		Description: "Each client gets a directory of its own under DIR. The address stays the same for as long as DIR and this machine's identity file do.\n" +
			"The password is " + access.PeerPasswordVariable + ", or the one from last time, or else it is generated and shown.\n" +
			"At a terminal, and without --json, the host asks about each new peer. Otherwise use `quire peer trust`.",
		UsageText: examples(
			"quire peer host /srv/friends --relay https://relay.example.org --quota 500GB",
			"quire peer host /srv/friends --relay https://relay.example.org --append-only --json",
		),
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "relay", Usage: "the relay's `URL`; by default the one from last time"},
			&cli.StringFlag{Name: "quota", Usage: "let each client store at most `SIZE`; it is remembered, and \"none\" lifts it"},
			&cli.BoolFlag{Name: "append-only", Usage: "let no client delete or replace anything; it is remembered, and --append-only=false lifts it"},
			&cli.BoolFlag{Name: "new-password", Usage: "generate another password, which every client will need"},
			a.relayCAFlag(),
		},
		Action: a.peerAction(1, 1, a.runPeerHost),
	}
}

func peerHostOptions(c *cli.Context) (peer.HostOptions, error) {
	opt := peer.HostOptions{Dir: c.Args().First(), Relay: c.String("relay"), Password: os.Getenv(access.PeerPasswordVariable), NewPassword: c.Bool("new-password")}
	if c.IsSet("relay") {
		if _, err := relay.NewClient(opt.Relay, nil); err != nil {
			return opt, usagef("%w", err)
		}
	}
	var quota human.Size
	opt.NoQuota, opt.MayDelete = strings.EqualFold(c.String("quota"), "none"), c.IsSet("append-only") && !c.Bool("append-only")
	if c.IsSet("quota") && !opt.NoQuota {
		if err := quota.UnmarshalText([]byte(c.String("quota"))); err != nil {
			return opt, usagef("--quota: %v", err)
		}
		if quota <= 0 {
			return opt, usagef("--quota must be more than 0; for no limit, write --quota none")
		}
	}
	opt.Offer = peer.Offer{Quota: int64(quota), AppendOnly: c.Bool("append-only")}
	switch {
	case opt.Dir == "":
		return opt, usagef("DIR is empty")
	case opt.NewPassword && opt.Password != "":
		return opt, usagef("--new-password cannot be used while %s is set", access.PeerPasswordVariable)
	}
	return opt, nil
}

func (a *app) runPeerHost(c *cli.Context, machine peer.Machine) error {
	opt, err := peerHostOptions(c)
	if err != nil {
		return err
	}
	if a.interactive() && !a.json {
		keepRunningInBackground()
		machine.Confirm = a.hostConfirmer(c.Context)
	}
	var host *peer.Host
	var announced atomic.Bool
	opt.Report = func(event peer.Event) {
		if event.Kind == peer.Online && !announced.Swap(true) {
			a.announceHost(host, host.Offer())
		} else if announced.Load() || !a.json {
			a.reportHostEvent(event)
		} else {
			a.warnf("%v; trying again", event.Err) // the first row is always the address
		}
	}
	if host, err = peer.NewHost(machine, opt); errors.Is(err, peer.ErrNoRelay) {
		return usagef("%w", err)
	} else if err != nil {
		return err
	}
	if err := host.Run(c.Context); c.Err() == nil {
		return err
	}
	return nil
}

// hostConfirmer never abandons a question: a read from a terminal cannot be stopped, and
// would swallow the answer to the next one.
func (a *app) hostConfirmer(life context.Context) func(context.Context, peer.Contact) (bool, error) {
	var asking sync.Mutex
	return func(ctx context.Context, contact peer.Contact) (bool, error) {
		if !contact.Ask {
			return a.confirmContact(ctx, contact)
		}
		if !asking.TryLock() {
			return false, errors.New("an earlier question is still waiting: press Enter, and have them join again")
		}
		var accepted bool
		done := make(chan error, 1)
		go func() {
			defer asking.Unlock()
			var err error
			accepted, err = a.confirmContact(life, contact)
			done <- err
		}()
		select {
		case err := <-done:
			return accepted, err
		case <-ctx.Done():
			if life.Err() == nil {
				a.sayf("\n%s has gone. Press Enter.", contact.ID)
			}
			return false, ctx.Err()
		}
	}
}

func describeOffer(offer peer.Offer) string {
	terms := "no quota"
	if offer.Quota > 0 {
		terms = humanize.IBytes(uint64(offer.Quota)) + " for each client"
	}
	if offer.AppendOnly {
		terms += ", append-only"
	}
	return terms
}

func (a *app) announceHost(host *peer.Host, offer peer.Offer) {
	address := host.Address.String()
	a.row(struct {
		Session     string               `json:"session"`
		URL         string               `json:"url"`
		Password    string               `json:"password,omitempty"`
		ID          string               `json:"id"`
		Fingerprint identity.Fingerprint `json:"fingerprint"`
		peer.Offer
	}{host.Address.Session, address, host.GeneratedPassword, host.Identity.ID, host.Identity.Fingerprint, offer},
		"Hosting as %s (%s)\nAddress:  %s", host.Identity.ID, describeOffer(offer), address)
	if host.GeneratedPassword != "" {
		a.linef("Password: %s", host.GeneratedPassword)
	}
	a.notef("Next, on the machine to be backed up:\n  quire peer join %s", shell.Quote(address))
	if ca := access.RelayCA(a.Given.CAFile); ca != "" {
		a.notef("That machine needs a copy of %s too, named with --ca-file.", ca)
	}
}

func (a *app) reportHostEvent(event peer.Event) {
	row := map[string]any{"event": event.Kind}
	if event.Client.ID != "" {
		row["id"], row["fingerprint"], row["name"] = event.Client.ID, event.Client.Fingerprint, event.Client.Name
	}
	if event.Err != nil {
		row["error"] = event.Err.Error()
	}
	a.jsonRow(row)
	switch event.Kind {
	case peer.Online:
		a.notef("Back at the relay.")
	case peer.Offline:
		a.warnf("%v; trying again", event.Err)
	case peer.Joined:
		a.notef("%s connected.", strings.TrimSpace(event.Client.ID+" "+event.Client.Name))
	case peer.Refused:
		a.warnf("%s did not join: %v", event.Client.ID, event.Err)
		a.hintFor(event.Err)
	}
}
