package prune_test

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// A pack looks unused while junk lies on top of it, and nothing seems lacking if a false table claims its pieces.
func TestAFalseTableDoesNotExcuseAPackThatWasReplacedForAMoment(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	kept := v.BackUp(1)
	name, e := v.ContentNames()[0], v.Entry(kept, "1")
	sealed, w := v.Bucket.Objects()[name], v.Intruder()

	packs := &packfile.Store{
		Backend: w.Store, Prefix: object.ContentPrefix, Size: v.Tuning.PackSize,
		Blocks: crypt.NewBlocks(w.Keys.Ring, crypt.ContentBlock), Tables: w.Ledger.Blocks, Judge: w.Ledger.Judge,
	}
	packer := packs.NewPacker(v.Ctx)
	check.Must(packer.Add(packs.Blocks.ID(e.SHA256), make([]byte, e.Size), crypt.Zstd))
	check.OK(packer.Close())
	check.OK(w.Store.Put(v.Ctx, name, make([]byte, len(sealed)), backend.PutOptions{}))
	v.Bucket.Pass(time.Minute)

	putBack := sync.OnceFunc(func() { check.OK(w.Store.Put(v.Ctx, name, sealed, backend.PutOptions{})) })
	v.Reopen(func(op faults.Op, do func() error) error {
		if op.Name == object.CondemnationPrefix { // The tables have been read.
			putBack()
		}
		return do()
	})
	_, _ = prune.Run(v.Ctx, v.Vault, prune.Options{}) // It may fail, so long as nothing is lost.
	v.WantFiles(kept, 1)
}

func TestAnUnusedPackGoesAlthoughSomeoneHasReplacedIt(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	old := v.BackUp(1)
	unused := v.Names(object.ContentPack, object.IndexPack)
	kept, w := v.BackUp(2), v.Intruder()
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{old}}))
	for _, name := range unused {
		check.OK(w.Store.Put(v.Ctx, name, []byte("junk"), backend.PutOptions{}))
	}
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.Want(slices.ContainsFunc(unused, func(name string) bool { return v.Bucket.Objects()[name] != nil }), false)
	v.WantFiles(kept, 2)
}
