package forget_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestAPinThatComesTooLateSaysSoThoughAnIntruderHasPinnedToo(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		intruder := v.Intruder()
		id, _ := v.BackUp(1), v.BackUp(2)
		owner := v.Vault
		var pinning error
		v.Reopen(enginetest.Before("delete", object.Revision, func() {
			check.OK(intruder.Ledger.Pin(v.Ctx, id, ledger.ByHand, time.Time{}))
			_, pinning = forget.SetPin(v.Ctx, owner, id, true)
		}))
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
		if pinning == nil && len(v.Warnings) == 0 && !slices.Contains(v.IDs(), id) {
			v.T.Fatal("the owner's pin succeeded with no warning, and keep rules have deleted the revision")
		}
	})
}
