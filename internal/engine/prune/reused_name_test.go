package prune_test

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// renamedPack returns a pack for the given name with the blocks of another. It opens only the table, as a write-only key can.
func renamedPack(w *session.View, name string, pack []byte) []byte {
	end := len(pack) - 4
	start := end - int(binary.LittleEndian.Uint32(pack[end:]))
	table, _, err := framing.OpenBlock(w.Ledger.Blocks, slices.Clone(pack[start:end]), nil)
	check.OK(err)
	copy(table[2:], check.Must(hex.DecodeString(path.Base(name))))
	tail := framing.AppendBlock(nil, w.Ledger.Blocks, w.Ledger.Blocks.ID(sha256.Sum256(table)), table, crypt.BlockOptions{})
	return binary.LittleEndian.AppendUint32(slices.Concat(pack[:start], tail), uint32(len(tail)))
}

// A prune goes by what a name has held since the last recovery, and a recovery by the first thing that it ever held.
func TestAPackStaysThoughItsCopyIsUnderANameThatARecoveryHasHidden(t *testing.T) {
	for name, reused := range map[string]bool{"the name is new": false, "the name has held junk": true} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Packs, 0)
			kept, pack := withTwoPacksToRewrite(v)
			w, direct, other := v.Intruder(), v.Bucket.Connect(nil), object.ContentPrefix+"aa/"+strings.Repeat("a", 32)

			then := v.Bucket.Now()
			if v.Bucket.Pass(time.Hour); reused {
				check.Put(direct, other, junkPack(w, other, enginetest.Contents(1)))
			}
			recoverAndRepair(v, then)
			v.WantFiles(kept, 1, 3)

			// The machine is taken over again.
			v.Bucket.Pass(time.Hour)
			then, loot := v.Bucket.Now(), v.Bucket.Objects()
			v.Bucket.Pass(time.Hour)
			v.Hide(pack)
			check.Put(direct, pack, loot[pack])
			putBack := sync.OnceFunc(func() {
				check.Put(direct, pack, loot[pack])
				check.Put(direct, other, renamedPack(w, other, loot[pack]))
			})
			v.Reopen(func(op faults.Op, do func() error) error {
				if op.Kind == "put" && object.KindOf(op.Name) == object.ContentPack {
					putBack()
				}
				return do()
			})
			hide := sync.OnceFunc(func() { v.Hide(pack) })
			opt := prune.Options{Thorough: true, Repacking: func(int64, int64) { hide() }}
			t.Log("prune:", enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, opt))) // It may fail, so long as nothing is lost.
			t.Log("the old pack is there:", slices.Contains(v.ContentNames(), pack))

			recoverAndRepair(v, then)
			v.WantFiles(kept, 1, 3)
		})
	}
}
