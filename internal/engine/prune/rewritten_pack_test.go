package prune_test

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"path"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
)

// withTwoPacksToRewrite returns a pinned revision of the files 1 and 3, each in a pack that is half unused, and the pack of file 1.
func withTwoPacksToRewrite(v *enginetest.Vault) (kept, pack string) {
	first := v.BackUp(1, 2)
	pack = v.ContentNames()[0]
	second := v.BackUp(1, 2, 3, 4)
	kept = v.BackUp(1, 3)
	check.Must(forget.SetPin(v.Ctx, v.Vault, kept, true))
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{first, second}}))
	return kept, pack
}

// junkPack returns a pack for the given name. It has a block for each of some files, which its table says is that file.
// That takes only their checksums and sizes, which the index shows. Each block holds the word "junk", so the pack is sound if that is what the files hold.
func junkPack(w *session.View, name string, claimed ...[]byte) (data []byte) {
	blocks := crypt.NewBlocks(w.Keys.Ring, crypt.ContentBlock)
	table := append([]byte{'T', 1}, check.Must(hex.DecodeString(path.Base(name)))...)
	for _, file := range claimed {
		id := blocks.ID(sha256.Sum256(file))
		block := framing.AppendBlock(nil, blocks, id, []byte("junk"), crypt.BlockOptions{})
		data, table = append(data, block...), binary.AppendUvarint(binary.AppendUvarint(table, uint64(len(block))), 1)
		table = binary.AppendUvarint(append(table, id[:len(manifest.ID{})]...), uint64(len(file)))
	}
	tail := framing.AppendBlock(nil, w.Ledger.Blocks, w.Ledger.Blocks.ID(sha256.Sum256(table)), table, crypt.BlockOptions{})
	return binary.LittleEndian.AppendUint32(append(data, tail...), uint32(len(tail)))
}

// recoverAndRepair does what the owner is told to do after an intrusion. The source is no help to the repair.
func recoverAndRepair(v *enginetest.Vault, then time.Time) {
	_, result, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), then, v.Options, false)
	if v.T.Log("recovery:", err); err != nil && !result.Undo.IsZero() {
		_, _, err = rewind.Recover(v.Ctx, v.Bucket.Connect(nil), result.Undo, v.Options, false)
		v.T.Log("undoing it:", err)
	}
	v.Reopen(nil)
	v.T.Log("repair:", enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{Sources: []string{v.T.TempDir()}})))
}

// A prune learns what its new pack holds from the table in the store, which anyone can have replaced by then.
func TestAPackStaysThoughThePrunesNewPackIsReplacedByOneThatClaimsItsPieces(t *testing.T) {
	for name, replaces := range map[string]bool{"the new pack is left alone": false, "the new pack is replaced": true} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Packs, 0)
			kept, pack := withTwoPacksToRewrite(v)
			w := v.Intruder()
			then, loot, direct := v.Bucket.Now(), v.Bucket.Objects(), v.Bucket.Connect(nil)
			v.Bucket.Pass(time.Hour)
			v.Hide(pack)
			check.Put(direct, pack, loot[pack])

			// The old pack is hidden while it would be copied, and is back once the new one has arrived.
			var once sync.Once
			v.Reopen(func(op faults.Op, do func() error) error {
				err := do()
				if op.Kind == "put" && object.KindOf(op.Name) == object.ContentPack {
					once.Do(func() {
						if check.Put(direct, pack, loot[pack]); replaces {
							check.Put(direct, op.Name, junkPack(w, op.Name, enginetest.Contents(1), enginetest.Contents(3)))
						}
					})
				}
				return err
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

// On a store with storage classes, the copy of a pack's table goes first, and tells anyone who lists the bucket the pack's name.
// A recovery takes the first version under that name for the true one.
func TestAPackStaysThoughJunkIsFirstUnderTheNameOfThePrunesNewPack(t *testing.T) {
	for name, first := range map[string]bool{"junk comes after the pack": false, "junk comes before and after it": true} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Packs, 0)
			kept, pack := withTwoPacksToRewrite(v)
			w := v.Intruder()
			then, direct := v.Bucket.Now(), v.Bucket.Connect(nil)
			v.Bucket.Pass(time.Hour)

			var mu sync.Mutex
			var learnt []string
			junk := map[string][]byte{}
			gate := func(op faults.Op, do func() error) error {
				err := do()
				if op.Kind == "put" && object.KindOf(op.Name) == object.Table && !slices.Contains(v.ContentNames(), object.PackOf(op.Name)) {
					mu.Lock()
					defer mu.Unlock()
					name := object.PackOf(op.Name)
					if learnt, junk[name] = append(learnt, name), junkPack(w, name, []byte("junk")); first {
						check.Put(direct, name, junk[name])
					}
				}
				return err
			}
			owner := check.Must(session.Open(v.Ctx, faults.WithArchive(v.Bucket.Connect(gate), false), v.Options))
			t.Log("prune:", enginetest.ErrorOf(prune.Run(v.Ctx, owner, prune.Options{Thorough: true}))) // It may fail, so long as nothing is lost.
			t.Log("the old pack is there:", slices.Contains(v.ContentNames(), pack))
			v.Want(len(learnt) > 0, true)
			for _, name := range learnt {
				check.Put(direct, name, junk[name])
			}

			recoverAndRepair(v, then)
			v.Bucket.Pass(31 * 24 * time.Hour)
			t.Log("a later prune:", enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})))
			t.Log("the new pack is there:", slices.Contains(v.ContentNames(), learnt[0]))
			v.WantFiles(kept, 1, 3)
		})
	}
}
