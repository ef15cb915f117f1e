package replicate

import (
	"context"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/ledger"
)

// warnOfRollback compares the target with what this machine has seen there. A copy is the
// cure, so it goes on; but whoever rolled it back may do more.
func (c *copying) warnOfRollback(ctx context.Context, source *crypt.KeyFile) error {
	known := c.target.Recall(c.target.MemoryOf(source.Vault))
	if len(known.Newest) == 0 || c.blind || c.restart {
		return nil
	}
	what := "?"
	// One listing can miss both a revision and the record of its forgetting.
	for try := 0; try < 2 && what != ""; try++ {
		log, err := list(ctx, c.target.Store, ledger.Prefix)
		if err != nil {
			return err
		}
		what = session.GoneSince(known, ledger.Unverified(log))
	}
	if what != "" {
		c.target.Opt.Warning(hint.With(hint.Errorf(session.ErrRolledBack, "%s has been rolled back: %s", c.target.Opt.Name(), what),
			"this copy sends again what the source still has. If you did not put back an older state, someone else has changed the storage"))
	}
	return nil
}

// rememberTarget notes the newest revisions that the target has now.
func (c *copying) rememberTarget(ctx context.Context, source *crypt.KeyFile) error {
	if c.dryRun || c.blind || c.target.Opt.StateDir == "" {
		return nil
	}
	log, err := list(ctx, c.target.Store, ledger.Prefix)
	if err == nil {
		// The target may keep a key file of its own, so nothing is claimed of that.
		c.target.RememberOf(&crypt.KeyFile{Vault: source.Vault}, ledger.Unverified(log).Rows, c.restart)
	}
	return err
}
