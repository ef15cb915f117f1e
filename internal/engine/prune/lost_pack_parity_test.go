package prune_test

import (
	"testing"
	"time"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// A lost pack counts as unused if nothing is lacking, and nothing seems to be if a false table claims its pieces.
func TestALostPackKeepsItsParityThoughAFalseTableClaimsItsPieces(t *testing.T) {
	for name, claimed := range map[string]bool{"with no false table": false, "with a false table": true} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Packs, 10)
			kept := v.BackUp(1)
			pack, e := v.ContentNames()[0], v.Entry(kept, "1")
			v.BackUp(2) // The source no longer has the file.
			w := v.Intruder()
			v.Lose(pack)
			v.WantFiles(kept, 1)
			then := v.Bucket.Now()
			v.Bucket.Pass(time.Hour)

			if claimed {
				packs := &packfile.Store{
					Backend: w.Store.Plain(), Prefix: object.ContentPrefix, Size: v.Tuning.PackSize,
					Blocks: crypt.NewBlocks(w.Keys.Ring, crypt.ContentBlock), Tables: w.Ledger.Blocks, Judge: w.Ledger.Judge,
				}
				packer := packs.NewPacker(v.Ctx)
				check.Must(packer.Add(packs.Blocks.ID(e.SHA256), make([]byte, e.Size), crypt.Zstd))
				check.OK(packer.Close())
			}
			v.Reopen(nil)
			t.Log("prune:", enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{}))) // It may fail, so long as nothing is lost.
			_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), then, v.Options, false)
			t.Log("recovery:", err)
			v.Reopen(nil)
			t.Log("repair:", enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{})))
			v.WantFiles(kept, 1)
		})
	}
}
