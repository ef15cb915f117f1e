package forget_test

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestARepeatDisplacesNothingThoughTheIndexIsHiddenWhileItIsCompared(t *testing.T) {
	for name, hiddenFromForget := range map[string]bool{"from the backups alone": false, "from forget too": true} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Files, 0)
			v.Intruder()
			id, _ := v.BackUp(1), v.BackUp(2)
			hideIndex := func() (putBack func()) {
				names, loot := v.Names(object.IndexPack), v.Bucket.Objects()
				v.Hide(names...)
				return sync.OnceFunc(func() {
					for _, name := range names {
						check.Put(v.Bucket.Connect(nil), name, loot[name])
					}
				})
			}

			// Nothing changes in the source, but each backup has to store it anew.
			for range 3 {
				v.Bucket.Pass(time.Hour)
				putBack := hideIndex()
				v.Reopen(nil)
				check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{PinFor: -1}))
				putBack()
			}
			v.Want(len(v.IDs()), 5)

			putBack := func() {}
			if hiddenFromForget {
				putBack = hideIndex()
			}
			v.Reopen(func(op faults.Op, send func() error) error {
				if op.Kind == "versions" && op.Name == object.RecoveryPrefix {
					putBack()
				}
				return send()
			})
			_, err := forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 3}, Unattended: true})
			if !slices.Contains(v.IDs(), id) {
				t.Fatalf("repeats have displaced %s (forget: %v, warnings: %v)", id, err, v.Warnings)
			}
		})
	}
}
