//go:build linux

// Command sftp compares Quire with restic on OpenSSH, behind a link with a round trip of 50 ms.
// It needs /usr/sbin/sshd, and restic on PATH. From the top of the repository:
//
//	go run ./bench/sftp
//
// It prints a table, and fails if the packs layout takes over a tenth longer than restic.
package main

import (
	"context"
	"flag"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/work"
	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/peertest"
	"github.com/quire-backup/quire/internal/dev/servers"
)

type bench struct {
	*harness.Bench
	harness.Figures
	scale float64
	quire string
	ssh   *servers.SSH
	port  int
}

func main() {
	var b bench
	flag.Float64Var(&b.scale, "scale", 0.25, "the `share` of the Go distribution, and of 512 MiB of media, to back up")
	harness.Main(b.run)
}

func (b *bench) run(ctx context.Context, h *harness.Bench) (err error) {
	b.Bench = h
	if b.quire, err = b.Quire(ctx); err != nil {
		return err
	}
	if b.ssh, err = servers.OpenSSH(b.Scratch, ""); err != nil {
		return err
	}
	defer b.ssh.Close()
	link, err := peertest.NewLink(fmt.Sprint("127.0.0.1:", b.ssh.Port), 50*time.Millisecond)
	if err != nil {
		return err
	}
	defer link.Close()
	b.port = link.Addr().(*net.TCPAddr).Port
	harness.PrintConditions(ctx)
	for _, w := range []work.Work{work.Source, work.Random("photos", slices.Repeat([]int64{4 * harness.MiB}, 128)...)} {
		if err := b.compare(ctx, w); err != nil {
			return err
		}
	}
	return b.Missed()
}

func (b *bench) compare(ctx context.Context, w work.Work) error {
	source, err := w.Make(ctx, b.Dir, b.scale)
	if err != nil {
		return err
	}
	digest, err := work.Read(source)
	if err != nil {
		return err
	}
	times := map[string][2]time.Duration{}
	for _, program := range []string{"restic", "packs", "files"} {
		if times[program], err = b.trial(ctx, program, source, digest); err != nil {
			return err
		}
	}
	for i, step := range []string{"first backup", "restore"} {
		restic := times["restic"][i].Seconds()
		for _, layout := range []string{"packs", "files"} {
			quire, target := times[layout][i].Seconds(), map[string]string{"packs": "0.9", "files": "none"}[layout]
			b.Row(fmt.Sprintf("%s, %s, `%s`", w.Title, step, layout), fmt.Sprintf("%.1f s against %.1f s: %.2f times as fast", quire, restic, restic/quire),
				target, layout == "files" || restic/quire >= 0.9)
		}
	}
	return nil
}

// trial times a first backup, and a restore with no cache. Both programs have their defaults.
func (b *bench) trial(ctx context.Context, program, source string, digest work.Digest) (times [2]time.Duration, err error) {
	home, err := os.MkdirTemp(b.Scratch, program)
	if err != nil {
		return times, err
	}
	name, out := filepath.Base(source), filepath.Join(home, "out")
	vault := strings.Replace(b.ssh.Address(filepath.Base(home)), fmt.Sprint(":", b.ssh.Port, "/"), fmt.Sprint(":", b.port, "/"), 1)
	steps := [][]string{{b.quire, "init", vault, "--layout", program}, {b.quire, "backup", name, vault}, {b.quire, "restore", vault, "--to", out}}
	if program == "restic" {
		restic := []string{"restic", "-q", "-r", "sftp:host:" + filepath.Join(b.ssh.Dir, filepath.Base(home)),
			"-o", fmt.Sprintf("sftp.command=ssh -F %s -p %d -s 127.0.0.1 sftp", b.ssh.Config, b.port)}
		steps = [][]string{{"init"}, {"backup", name}, {"restore", "latest", "--target", out}}
		for i := range steps {
			steps[i] = slices.Concat(restic, steps[i])
		}
	}
	for i, args := range steps {
		env := binary.Env(filepath.Join(home, fmt.Sprint(i/2)), append(b.ssh.Env, "QUIRE_PASSPHRASE=correct horse", "RESTIC_PASSWORD=correct horse")...)
		usage, err := b.Run(ctx, harness.Command{Args: args, Env: env, Dir: filepath.Dir(source)})
		if err != nil {
			return times, err
		}
		times[max(i-1, 0)] = usage.Elapsed
	}
	return times, digest.Check(filepath.Join(out, name), false)
}
