package prune_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/cover"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
)

func TestAPruneThatOpenedTheVaultBeforeItHadParityBreaksNoGroup(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	v.BackUp(1, 2, 3, 4, 5, 6)
	id := v.BackUp(1)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
	check.OK(cover.Set(v.Ctx, check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), session.Options{Passphrase: enginetest.Passphrase})), 10))
	_, _ = prune.Run(v.Ctx, v.Vault, prune.Options{}) // It may refuse.
	v.Reopen(nil)
	v.Want(check.Must(v.Store.Keeper().Census(v.Ctx)).Missing, "map[]")
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.Want(len(v.ContentNames()), 1)
	v.Lose(v.ContentNames()...)
	v.WantFiles(id, 1)
}
