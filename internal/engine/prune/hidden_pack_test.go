package prune_test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// Whether a hidden pack matters is judged by a listing of the log that comes after the look at the bucket's versions.
// A false table makes the prune's own marks seem whole without that pack.
func TestAHiddenPackStaysThoughItsRevisionIsHiddenForOneListing(t *testing.T) {
	for name, flickers := range map[string]bool{"the revision stays in sight": false, "the revision is hidden once": true} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Packs, 0)
			kept := v.BackUp(1)
			check.Must(forget.SetPin(v.Ctx, v.Vault, kept, true))
			pack, e, log := v.ContentNames()[0], v.Entry(kept, "1"), v.Names(object.Revision, object.Confirmation)
			v.BackUp(2)
			w := v.Intruder()
			then, loot := v.Bucket.Now(), v.Bucket.Objects()
			v.Bucket.Pass(time.Hour)

			packs := &packfile.Store{
				Backend: w.Store, Prefix: object.ContentPrefix, Size: v.Tuning.PackSize,
				Blocks: crypt.NewBlocks(w.Keys.Ring, crypt.ContentBlock), Tables: w.Ledger.Blocks, Judge: w.Ledger.Judge,
			}
			packer := packs.NewPacker(v.Ctx)
			check.Must(packer.Add(packs.Blocks.ID(e.SHA256), make([]byte, e.Size), crypt.Zstd))
			check.OK(packer.Close())
			v.Hide(pack)

			var surveyed, done atomic.Bool
			v.Reopen(func(op faults.Op, do func() error) error {
				if op.Kind == "versions" && op.Name == "" {
					surveyed.Store(true)
				}
				if flickers && surveyed.Load() && op.Kind == "list" && op.Name == object.LogPrefix && !done.Swap(true) {
					v.Hide(log...)
					defer func() {
						for _, name := range log {
							check.Put(v.Bucket.Connect(nil), name, loot[name])
						}
					}()
				}
				return do()
			})
			t.Log("prune:", enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{}))) // It may fail, so long as nothing is lost.
			_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), then, v.Options, false)
			t.Log("recovery:", err)
			v.Reopen(nil)
			v.WantFiles(kept, 1)
		})
	}
}
