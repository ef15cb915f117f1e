package repair_test

import (
	"errors"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// The repair has put a revision back with its confirmation, and has yet to look at its contents.
func TestABackupAfterAStoppedRepairAndAPruneIsWhole(t *testing.T) {
	v, second := enginetest.New(t, keystore.Files, 0), faults.NewBucket()
	v.BackUp(1)
	before := v.Bucket.Objects()
	v.BackUp(1, 2)
	check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), second.Connect(nil), replicate.Options{}))
	for name := range v.Bucket.Objects() {
		if _, had := before[name]; !had {
			v.Lose(name)
		}
	}

	records, stopped := 0, errors.New("the machine has stopped")
	v.Reopen(func(op faults.Op, do func() error) error {
		if op.Kind == "put" && object.KindOf(op.Name) == object.Damage {
			records++
		}
		if records > 1 {
			return stopped
		}
		return do()
	})
	v.WantError(enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{From: second.Connect(nil)})), stopped)

	v.Reopen(nil)
	t.Log("prune:", enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})))
	v.WantFiles(v.BackUp(1, 2, 3), 1, 2, 3)
}
