//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/work"
	"github.com/quire-backup/quire/internal/dev/testtree"
)

func (u *user) roundTrip(ctx context.Context) error {
	source, sourceErr := u.make(ctx, work.Source)
	large, largeErr := u.make(ctx, work.Random("6gib", 6*harness.GiB))
	if err := errors.Join(sourceErr, largeErr); err != nil {
		return err
	}
	if err := u.backup(ctx, source, large); err != nil {
		return err
	}
	if err := u.deleteCache(); err != nil {
		return err
	}
	if err := u.changePassphrase(ctx, "the second passphrase"); err != nil {
		return err
	}
	if err := u.restoreAndCompare(ctx, source, large); err != nil {
		return err
	}
	u.row("restored with no cache and a new passphrase", "identical", "identical", true)
	u.under("peak memory", u.peak, 200*harness.MiB)
	// Only the small files are costly to delete.
	return testtree.Remove(u.path("out", filepath.Base(large)))
}

func (u *user) changePassphrase(ctx context.Context, next string) error {
	passwd := u.command(nil, "passwd", u.vault.URL)
	passwd.Env = append(passwd.Env, "QUIRE_NEW_PASSPHRASE="+next)
	if err := u.run(ctx, passwd); err != nil {
		return err
	}
	const wrongPassphrase = 12
	if _, err := u.quire(ctx, "ls", u.vault.URL); harness.ExitCode(err) != wrongPassphrase {
		return errors.Join(fmt.Errorf("the old passphrase did not give exit code %d", wrongPassphrase), err)
	}
	u.passphrase = next
	return u.deleteCache()
}
