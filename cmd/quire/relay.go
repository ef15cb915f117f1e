package main

import (
	"cmp"
	"net"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/shell"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

func (a *app) relayCommand() *cli.Command {
	return &cli.Command{
		Name:  "relay",
		Usage: "introduce peers that cannot reach each other, and forward their sealed traffic",
		Description: "Run it where both peers can reach it. It stores nothing and needs no accounts. GET /healthz says that it is up.\n" +
			"Without --tls-cert it speaks plain HTTP, which is meant for use behind a proxy that adds TLS.",
		UsageText: examples(
			"quire relay --listen :8443 --tls-cert fullchain.pem --tls-key privkey.pem",
			"quire relay --listen 127.0.0.1:8080",
		),
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "listen", Usage: "the `ADDR` to listen on, such as :8443", Required: true},
			&cli.StringFlag{Name: "tls-cert", Usage: "speak HTTPS with the PEM certificate chain in `FILE`", TakesFile: true},
			&cli.StringFlag{Name: "tls-key", Usage: "the certificate's key, if it is in a `FILE` of its own", TakesFile: true},
			&cli.IntFlag{Name: "max-sessions", Usage: "carry at most `N` sessions", Value: relay.DefaultSessions},
			&cli.IntFlag{Name: "max-connections", Usage: "hold at most `N` connections; a host takes 1, and a running backup 3", Value: relay.DefaultConnections},
			&cli.DurationFlag{Name: "idle-timeout", Usage: "drop a connection that has carried nothing for this `TIME`", Value: relay.DefaultIdle},
		},
		Action: a.runRelay,
	}
}

func relayOptions(c *cli.Context) (opt relay.Options, err error) {
	opt = relay.Options{Sessions: c.Int("max-sessions"), Connections: c.Int("max-connections"), Idle: c.Duration("idle-timeout")}
	switch cert := c.String("tls-cert"); {
	case opt.Sessions < 1 || opt.Connections < 1:
		err = usagef("--max-sessions and --max-connections must be at least 1")
	case opt.Idle < 30*time.Second:
		err = usagef("--idle-timeout must be at least 30s, as a quiet peer speaks only every 20s")
	case cert == "" && c.IsSet("tls-key"):
		err = usagef("--tls-key needs --tls-cert")
	case cert != "":
		opt.Certificate, err = relay.LoadCertificate(cert, cmp.Or(c.String("tls-key"), cert))
	}
	return opt, err
}

func (a *app) runRelay(c *cli.Context) error {
	if err := wantArgs(c, 0, 0); err != nil {
		return err
	}
	if _, _, err := net.SplitHostPort(c.String("listen")); err != nil {
		return hint.With(usagef("--listen: %v", err), "give a port, as in :8443 or 127.0.0.1:8080")
	}
	opt, err := relayOptions(c)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", c.String("listen"))
	if err != nil {
		return err
	}
	scheme, bound := "http://", listener.Addr().(*net.TCPAddr)
	if opt.Certificate != nil {
		scheme = "https://"
	}
	local, public := bound.String(), bound.String()
	if port := strconv.Itoa(bound.Port); bound.IP.IsUnspecified() {
		local, public = "localhost:"+port, "THIS-MACHINE:"+port
	}
	a.row(map[string]string{"listen": bound.String(), "url": scheme + local}, "Relay listening at %s", scheme+local)
	if opt.Certificate == nil && !bound.IP.IsLoopback() {
		a.warnf("without --tls-cert or a proxy, the network sees what the relay sees: session ids and the size of traffic")
	}
	a.notef("Next, on the machine that has the space:\n  quire peer host DIR --relay %s", shell.Quote(scheme+public))
	return relay.Serve(c.Context, listener, opt)
}
