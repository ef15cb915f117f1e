package rewind_test

import (
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestTheRecoveryThatIsOfferedKeepsWhatWasBackedUpSinceAWithdrawnChangeOfKeys(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.Intruder()
		v.BackUp(1)

		// The store refuses a change of keys, and the deletion of its record, which is emptied instead.
		v.Reopen(func(op faults.Op, send func() error) error {
			if op.Kind == "delete" || op.Kind == "put" && op.Name == object.KeyFileName {
				return backend.ErrDenied
			}
			return send()
		})
		v.WantError(keychange.Add(v.Ctx, v.Vault, "second", "another", false), backend.ErrDenied)
		v.Reopen(nil)
		v.Bucket.Pass(100 * 24 * time.Hour)
		id := v.BackUp(1, 2)
		v.Bucket.Pass(100 * 24 * time.Hour)

		came := v.Bucket.Now()
		v.Hide(v.Names(object.KeyRecord)...)
		offered := v.WantRemedy(enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})), report.RecoverAsOf)[0]
		then := check.Must(time.Parse(time.RFC3339, offered))
		v.T.Log("the time offered is", came.Sub(then), "before the intrusion")
		check.OK(recoverTo(v, then, nil))
		wantAfterGrace(v, came, id, 1, 2)
	})
}
