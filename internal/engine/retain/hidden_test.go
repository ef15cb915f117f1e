package retain_test

import (
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/retain"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestARevisionThatIsHiddenOnlyWhileTheLogIsListedKeepsItsLocks(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		kept := v.BackUp(1)
		v.BackUp(2)
		check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: time.Hour}))
		row, objects := enginetest.RowIn(v.Look(), kept), v.Bucket.Objects()
		names := append(row.Confirmations, row.Name())
		v.Hide(names...)
		putBack := sync.OnceFunc(func() {
			for _, name := range names {
				check.OK(v.Bucket.Connect(nil).Put(v.Ctx, name, objects[name], backend.PutOptions{}))
			}
		})
		v.Reopen(func(op faults.Op, send func() error) error {
			if op.Name == object.RecoveryPrefix { // The survey of the versions begins.
				putBack()
			}
			return send()
		})
		if _, err := retain.Run(v.Ctx, v.Vault, retain.Options{For: 24 * time.Hour}); err != nil {
			return // It may fail, since the owner then knows.
		}

		v.Bucket.Pass(2 * time.Hour) // Someone who may delete takes all that has no lock.
		_ = v.Bucket.Connect(nil).Delete(v.Ctx, slices.Collect(maps.Keys(v.Bucket.Objects()))...)
		v.Want(slices.Contains(v.IDs(), kept), true)
		v.WantFiles(kept, 1)
	})
}

func TestAPackThatIsHiddenAfterTheSurveyKeepsItsLock(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	kept := v.BackUp(1)
	pack := v.ContentNames()[0]
	sealed, hide := v.Bucket.Objects()[pack], sync.OnceFunc(func() { v.Hide(pack) })
	v.Reopen(func(op faults.Op, send func() error) error {
		if op.Name == object.ContentPrefix {
			hide()
		}
		return send()
	})
	check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: time.Hour}))

	thief := v.Bucket.Connect(nil)
	check.OK(thief.Put(v.Ctx, pack, sealed, backend.PutOptions{}))
	v.WantError(thief.Delete(v.Ctx, pack), backend.ErrLocked)
	v.WantFiles(kept, 1)
}
