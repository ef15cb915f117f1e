package rewind_test

import (
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestARecoveryKeepsARevisionWhoseRecordAndSpareWereEachRepairedLater(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		v.BackUp(1)
		id := v.BackUp(2)
		then, name := v.Bucket.Now(), enginetest.RowIn(v.Look(), id).Name()
		for _, lost := range []string{name, object.SpareOf(name)} {
			v.Bucket.Pass(time.Hour)
			v.Lose(lost)
			check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		}
		v.WantFiles(id, 2)
		v.Want(recoverTo(v, then, nil), nil)
		v.Reopen(nil)
		v.WantFiles(id, 2)
	})
}
