package forget_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestARevisionThatAPinHasSavedKeepsItsParity(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		pinned := v.BackUp(1)
		v.BackUp(2)
		other := check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), v.Options))
		v.Reopen(enginetest.Before("put", object.Forgetting, func() { check.Must(forget.SetPin(v.Ctx, other, pinned, true)) }))
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
		row := enginetest.RowIn(v.Look(), pinned)
		v.Want([]bool{row.Stored, row.Forgotten}, []bool{true, true})

		v.Lose(row.Name())
		_, _ = prune.Run(v.Ctx, v.Vault, prune.Options{}) // It may refuse.
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		v.Want(v.IDs()[0], pinned)
		v.WantFiles(pinned, 1)
	})
}
