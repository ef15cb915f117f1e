package main

import (
	"net"
	"os"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/syncretism"
)

const syncretismCaution = "Syncretism's own cipher is unproven, and plain files sent by it have only that protection;\n" +
	"a vault's contents are sealed beforehand."

func (a *app) syncretismCommands() []*cli.Command {
	return []*cli.Command{{
		Name:      "syncretism",
		Usage:     "serve or pull plain files, in place of the original Syncretism",
		ArgsUsage: "-s -k FILE ip:port ROOT | -c -k FILE ip:port REMOTE LOCAL",
		Description: "A pull makes LOCAL equal to the server's directory REMOTE: it also removes the files that\n" +
			"the server does not have, once the rest has arrived.\n\n" + syncretismCaution,
		UsageText: examples(
			"head -c 32 /dev/urandom > sync.key",
			"quire syncretism -s -k sync.key 0.0.0.0:9191 /srv/data",
			"quire syncretism -c -k sync.key 192.0.2.7:9191 /srv/data/reports reports",
		),
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "s", Usage: "serve ROOT and the directories inside it"},
			&cli.BoolFlag{Name: "c", Usage: "pull REMOTE into LOCAL"},
			&cli.StringFlag{Name: "k", Usage: "the `FILE` whose first 32 bytes both ends share"},
			&cli.BoolFlag{Name: "classic", Usage: "with -c, fall back to the handshake of 2024 if the server refuses ML-KEM"},
			&cli.BoolFlag{Name: "d", Usage: "with -s, go on in the background, still logging to standard error"},
			&cli.StringFlag{Name: "p", Usage: "with -d, keep the process id in `FILE`"},
			&cli.BoolFlag{Name: "v", Usage: "print the version"},
		},
		Action: a.runSyncretism,
	}}
}

func (a *app) runSyncretism(c *cli.Context) error {
	var err error
	switch {
	case c.Bool("v"):
		a.row(map[string]string{"version": version()}, "syncretism quire %s", version())
		return nil
	case c.Bool("s") == c.Bool("c"):
		err = usagef("give either -s, to serve, or -c, to pull")
	case c.String("k") == "":
		err = usagef("-k must name the key file")
	case c.IsSet("p") && (c.Bool("c") || !c.Bool("d")):
		err = usagef("-p goes only with -s and -d")
	case c.Bool("c"):
		return a.pullSyncretism(c)
	default:
		return a.servePlainSyncretism(c)
	}
	return hint.With(err, "usage: %s", synopsis(c.Command))
}

func (a *app) pullSyncretism(c *cli.Context) error {
	if err := wantArgs(c, 3, 3); err != nil {
		return err
	}
	address, remote, local := c.Args().Get(0), c.Args().Get(1), c.Args().Get(2)
	if err := checkSyncretismAddress(address); err != nil {
		return err
	}
	if !strings.HasPrefix(remote, "/") {
		return hint.With(usagef("%q is not an absolute path", remote), "REMOTE is the directory's whole path on the server, such as /srv/data/reports")
	}
	key, err := syncretism.ReadKey(c.String("k"))
	if err != nil {
		return err
	}
	if c.Bool("d") {
		a.warnf("-d has no effect on a pull")
	}
	keyFile, _ := os.Stat(c.String("k")) // It has just been read.
	var total struct {
		Updated int64 `json:"files_updated"`
		Removed int64 `json:"files_removed"`
	}
	err = syncretism.NewClient(address, key, c.Bool("classic")).Pull(c.Context, remote, local, syncretism.PullOptions{
		Spare: keyFile,
		Warn:  func(err error) { a.warnf("%v", err) },
		Changed: func(change syncretism.Change) {
			row := map[string]any{"action": "updated", "path": change.Path, "size": change.Size}
			if change.Removed {
				total.Removed++
				row["action"] = "removed"
				a.row(row, "R %s/%s", strings.TrimRight(local, "/"), change.Path)
				return
			}
			total.Updated++
			a.row(row, "U %s/%s (%d)", strings.TrimRight(local, "/"), change.Path, change.Size)
		},
	})
	if err != nil {
		return err
	}
	a.row(total, "pull complete: %d updated, %d removed", total.Updated, total.Removed)
	return nil
}

func checkSyncretismAddress(address string) error {
	if _, port, err := net.SplitHostPort(address); err != nil || port == "" {
		return hint.With(usagef("%q is not an address with a port", address), "write it like 192.0.2.7:9191; Syncretism has no usual port")
	}
	return nil
}
