package replay_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestKeepRulesKeepARevisionThatWasRewrittenJustBeforeItsConfirmation(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	other := *v
	v.Reopen(enginetest.Before("put", object.Confirmation, func() { check.Must(rewrite(&other, "9")) }))
	v.BackUp(1, 9)
	v.BackUp(2)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 2}}))
	v.Want(history(v), "[[1] [2]]")
}
