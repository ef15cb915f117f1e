package rewind_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestAPinHoldsThoughItsUnpinIsPutBackAsTheRecoveryEnds(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.Intruder()
		id, _ := v.BackUp(1), v.BackUp(2)
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, false))
		unpin := v.Names(object.Unpin)[0]

		putBack := enginetest.Before("put", object.Recovery, func() { check.Put(v.Bucket.Connect(nil), unpin, nil) })
		if recoverTo(v, then, putBack) != nil {
			check.OK(recoverTo(v, then, nil))
		}
		v.Reopen(nil)
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
		if !slices.Contains(v.IDs(), id) {
			v.T.Fatalf("keep rules have deleted the pinned revision %s", id)
		}
		v.WantFiles(id, 1)
	})
}
