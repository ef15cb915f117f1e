//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quire-backup/quire/bench/internal/work"
)

func (u *user) writeOnly(ctx context.Context) error {
	const pairs = 7
	source, sourceErr := u.make(ctx, work.Source)
	media, mediaErr := u.make(ctx, work.Media)
	if err := errors.Join(sourceErr, mediaErr); err != nil {
		return err
	}
	var ratios []float64
	owner := u.passphrase
	for i := range pairs {
		took := map[bool]time.Duration{}
		for _, writeOnly := range []bool{i%2 == 0, i%2 != 0} {
			u.passphrase = owner
			if err := u.newVault(ctx, writeOnly); err != nil {
				return err
			}
			began := time.Now()
			if err := u.backup(ctx, source, media); err != nil {
				return err
			}
			took[writeOnly] = time.Since(began)
		}
		ratios = append(ratios, took[true].Seconds()/took[false].Seconds())
	}
	slices.Sort(ratios)
	middle := ratios[pairs/2]
	u.row("time of a first backup, over that with a full key", fmt.Sprintf("%.2f (%.2f to %.2f)", middle, ratios[0], ratios[pairs-1]), "at most 1.05", middle <= 1.05)
	return nil
}

// newVault makes one, and opens it once with the key that is to back up. From then on the machine tries that key's slot first.
func (u *user) newVault(ctx context.Context, writeOnly bool) error {
	const servers = "the server's passphrase"
	if err := u.startOver(ctx); err != nil {
		return err
	}
	if writeOnly {
		add := u.command(nil, "key", "add", u.vault.URL, "server", "--write-only")
		add.Env = append(add.Env, "QUIRE_NEW_PASSPHRASE="+servers)
		if err := u.run(ctx, add); err != nil {
			return err
		}
		u.passphrase = servers
	}
	_, err := u.quire(ctx, "key", "list", u.vault.URL)
	return err
}
