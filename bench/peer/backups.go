//go:build unix

package main

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/quire-backup/quire/bench/internal/work"
	"github.com/quire-backup/quire/internal/dev/peertest"
)

const (
	rounds     = 3
	smallFiles = 15_000
	roundTrip  = 50 * time.Millisecond
)

// timeBackup times the whole command, joining and unlocking included, into a vault that is new.
func timeBackup(ctx context.Context, m *peertest.Machine, source, vault string) (time.Duration, error) {
	if _, err := m.Run(ctx, "init", vault, "--layout", "files"); err != nil {
		return 0, err
	}
	syscall.Sync() // or this run pays for the last one's writes
	began := time.Now()
	_, err := m.Run(ctx, "backup", source, vault)
	return time.Since(began), err
}

func (b *bench) media(ctx context.Context) error {
	sizes := slices.Concat(slices.Repeat([]int64{4 * mebibyte}, 128), slices.Repeat([]int64{128 * mebibyte}, 4))
	source, err := work.Random("peer-media", sizes...).Make(ctx, b.Dir, b.scale)
	if err != nil {
		return err
	}
	total, err := work.Size(source)
	if err != nil {
		return err
	}
	for _, scheme := range []string{"HTTP", "HTTPS"} {
		var direct, relayed []time.Duration
		for range rounds {
			err := b.withNetwork(ctx, scheme == "HTTPS", func(n *peertest.Network) error {
				local := filepath.Join(n.Dir, "vault")
				took, err := timeBackup(ctx, n.Client, source, local)
				if direct = append(direct, took); err != nil {
					return err
				}
				if err := os.RemoveAll(local); err != nil {
					return err
				}
				took, err = timeBackup(ctx, n.Client, source, n.Host.URL)
				relayed = append(relayed, took)
				return err
			})
			if err != nil {
				return err
			}
		}
		speed := func(times []time.Duration) float64 {
			slices.Sort(times)
			return float64(total) / mebibyte / times[rounds/2].Seconds()
		}
		ratio := speed(relayed) / speed(direct)
		b.timed(fmt.Sprintf("%d MiB of media, relay on %s", total/mebibyte, scheme),
			fmt.Sprintf("%.0f MiB/s, %.2f of a directory's %.0f MiB/s", speed(relayed), ratio, speed(direct)), "0.33 or more", ratio >= 1.0/3)
	}
	return nil
}

func (b *bench) small(ctx context.Context) error {
	files := int(smallFiles * b.scale)
	source, err := work.Random(fmt.Sprint("peer-small-", files), slices.Repeat([]int64{4096}, files)...).Make(ctx, b.Dir, 1)
	if err != nil {
		return err
	}
	return b.withNetwork(ctx, true, func(n *peertest.Network) error {
		link, err := peertest.NewLink(n.Relay.Listen, roundTrip)
		if err != nil {
			return err
		}
		defer link.Close()
		took, err := timeBackup(ctx, n.Client, source, strings.Replace(n.Host.URL, n.Relay.Listen, link.Addr().String(), 1))
		if err != nil {
			return err
		}
		stored := 0
		err = filepath.WalkDir(n.Storage, func(_ string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				stored++
			}
			return err
		})
		b.timed(fmt.Sprintf("%d files of 4 KiB as %d objects, %v round trip", files, stored, roundTrip),
			fmt.Sprintf("%.1f s", took.Seconds()), "under 60 s", took < time.Minute && stored >= files)
		return err
	})
}
