package forget_test

import (
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/retain"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestTheLossOfARevisionThatAPinHasSavedStopsAPrune(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		pinned := v.BackUp(1)
		last := v.BackUp(2)
		other := check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), v.Options))
		v.Reopen(enginetest.Before("put", object.Forgetting, func() { check.Must(forget.SetPin(v.Ctx, other, pinned, true)) }))
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
		v.Lose(enginetest.RowIn(v.Look(), pinned).Name())
		v.WantUnchanged(func() {
			v.WantError(enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})), report.ErrDamaged)
		})
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{pinned}}))
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		v.Want(v.IDs(), []string{last})
	})
}

func TestABackupDoesNotRestOnAForgottenRevisionThatALockKeeps(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	first := v.BackUp(1)
	check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: 24 * time.Hour}))
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{first}}))
	second := check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{})).Revision.ID
	v.Want(v.IDs(), []string{first, second})
}
