package rewind_test

import (
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/vault/object"
)

// S3 dates versions to the second. So a marker that comes just after the recovery's last look can have the recovery's own date.
func TestARevisionThatIsHiddenWithTheDateOfARecoveryIsNotTakenForSetAside(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.Intruder()
		v.BackUp(1)
		id := v.BackUp(2)
		row := enginetest.RowIn(v.Look(), id)
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)
		v.BackUp(3)

		var dated time.Time
		frozen := 0
		gate := func(op faults.Op, send func() error) error {
			if op.Kind == "put" && object.KindOf(op.Name) == object.Recovery && frozen > 0 {
				for _, name := range append(row.Confirmations, row.Name()) {
					v.Bucket.Pass(dated.Sub(v.Bucket.Now()) - time.Millisecond)
					v.Hide(name)
				}
			}
			if op.Kind == "put" && frozen > 0 { // This bucket's clock moves on with each change. The second lasts for two.
				v.Bucket.Pass(dated.Sub(v.Bucket.Now()) - time.Millisecond)
				frozen--
			}
			err := send()
			if op.Kind == "put" && object.KindOf(op.Name) == object.RecoveryDate {
				dated, frozen = v.Bucket.Now(), 2
			}
			return err
		}
		if recoverTo(v, then, gate) != nil {
			check.OK(recoverTo(v, then, nil))
		}
		wantAfterGrace(v, then, id, 2)
	})
}
