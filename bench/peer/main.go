//go:build unix

// Command peer measures backups through a relay, with the relay, the host and the client as
// three processes on this machine. From the top of the repository:
//
//	go run ./bench/peer
//
// It prints a table, needs about 3 GiB in the temporary directory, and
// fails if a figure misses its target.
package main

import (
	"context"
	"errors"
	"flag"
	"os"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/internal/dev/peertest"
)

const mebibyte = harness.MiB

type bench struct {
	*harness.Bench
	harness.Figures
	quire, only string
	scale       float64
}

func main() {
	var b bench
	flag.StringVar(&b.only, "only", "", "run one `part`: media, small or sessions")
	flag.Float64Var(&b.scale, "scale", 1, "shrink the backups to this `share`, to try the benchmark out; their targets then do not apply")
	harness.Main(b.run)
}

func (b *bench) run(ctx context.Context, h *harness.Bench) error {
	if !(b.scale > 0 && b.scale <= 1) {
		return errors.New("-scale must be above 0 and at most 1")
	}
	type part struct {
		name string
		run  func(context.Context) error
	}
	parts := []part{{"media", b.media}, {"small", b.small}, {"sessions", b.sessions}}
	parts, err := harness.Choose(parts, func(p part) string { return p.name }, harness.List(b.only))
	if err != nil {
		return err
	}
	b.Bench = h
	if b.quire, err = b.Quire(ctx); err != nil {
		return err
	}
	harness.PrintConditions(ctx)
	for _, part := range parts {
		if err := part.run(ctx); err != nil {
			return err
		}
	}
	return b.Missed()
}

// timed prints a row whose target holds only at full scale.
func (b *bench) timed(measure, result, target string, met bool) {
	if b.scale < 1 {
		target, met = "none at this scale", true
	}
	b.Row(measure, result, target, met)
}

// withNetwork gives use a new relay and host, and removes their files afterwards.
func (b *bench) withNetwork(ctx context.Context, useTLS bool, use func(*peertest.Network) error) error {
	dir, err := os.MkdirTemp(b.Scratch, "")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	n, err := peertest.NewNetwork(ctx, b.quire, dir, useTLS)
	if err != nil {
		return err
	}
	defer n.Close()
	if err := n.RestartHost(ctx); err != nil {
		return err
	}
	return use(n)
}
