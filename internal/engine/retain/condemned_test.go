package retain_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/retain"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// withPacksToRewrite returns a revision that uses only some pages of the packs of a forgotten one.
func withPacksToRewrite(v *enginetest.Vault) (kept string, files []uint64) {
	for n := range uint64(40) {
		files = append(files, n)
	}
	old := v.BackUp(files...)
	check.OK(os.Remove(filepath.Join(v.Source, "0")))
	kept = check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{PinFor: -1})).Revision.ID
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{old}}))
	return kept, files[1:]
}

func TestAFalseTableDoesNotTakeTheLockOfACondemnedPack(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	w := v.Intruder()
	kept, files := withPacksToRewrite(v)
	v.Reopen(func(op faults.Op, send func() error) error {
		if op.Kind == "put" && object.KindOf(op.Name) == object.IndexPack {
			return errors.New("the prune is stopped before it has copied anything")
		}
		return send()
	})
	_, err := prune.Run(v.Ctx, v.Vault, prune.Options{Thorough: true})
	v.Want(err != nil, true)
	v.Reopen(nil)

	packer := w.Pages.NewPacker(v.Ctx)
	for id, o := range check.Must(w.Pages.List(v.Ctx)) {
		for _, row := range check.Must(w.Pages.ReadTable(v.Ctx, id, o.Size)).Rows {
			check.Must(packer.AddSealed(make([]byte, row.Place.Length), row.Pieces))
		}
	}
	check.OK(packer.Close())

	check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: time.Hour}))
	_ = v.Bucket.Connect(nil).Delete(v.Ctx, v.Names(object.IndexPack)...) // Someone who may delete takes all that has no lock.
	v.WantFiles(kept, files...)
}

func TestAPackThatAPruneHasEmptiedIsNotLockedAgain(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	v.Intruder()
	kept, files := withPacksToRewrite(v)
	check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: time.Hour}))
	before := v.Names(object.IndexPack)
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{Thorough: true}))

	check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: 24 * time.Hour}))
	v.Bucket.Pass(2 * time.Hour)
	_ = v.Bucket.Connect(nil).Delete(v.Ctx, v.Names(object.IndexPack)...)
	after := v.Names(object.IndexPack)
	v.Want(slices.ContainsFunc(before, func(name string) bool { return !slices.Contains(after, name) }), true)
	v.WantFiles(kept, files...)
}
