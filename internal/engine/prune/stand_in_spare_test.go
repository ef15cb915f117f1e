package prune_test

import (
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// pruneUntil runs a prune that dies at the first request which fatal picks, and reports whether there was one.
func pruneUntil(v *enginetest.Vault, fatal func(faults.Op) bool) bool {
	var dead atomic.Bool
	v.Reopen(func(op faults.Op, do func() error) error {
		if dead.Load() || fatal(op) {
			dead.Store(true)
			return faults.ErrInjected
		}
		return do()
	})
	_, _ = prune.Run(v.Ctx, v.Vault, prune.Options{Thorough: true})
	v.Bucket.Pass(2 * time.Hour)
	v.Reopen(nil)
	return dead.Load()
}

// A prune that is stopped can leave a new pack of the index without its spare. The next one must not
// delete the old pack and its spare on the word of that, since it may be stopped too.
func TestTheIndexKeepsASpareThroughTwoStoppedPrunes(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		var files []uint64
		for n := range uint64(60) {
			files = append(files, n+10)
		}
		old := v.BackUp(files...)
		check.OK(os.Remove(filepath.Join(v.Source, "69")))
		id := check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{PinFor: -1})).Revision.ID
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{old}}))
		v.Bucket.Pass(time.Hour)
		v.Want(pruneUntil(v, func(op faults.Op) bool {
			name := object.Parse(op.Name)
			return op.Kind == "put" && name.IsSpare && name.Kind == object.IndexPack
		}), true)

		start := v.Bucket
		for at, stopped := int64(1), true; stopped; at++ {
			v.Bucket, v.Options.StateDir = start.Clone(), v.T.TempDir()
			var changes atomic.Int64
			stopped = pruneUntil(v, func(op faults.Op) bool { return op.Changes() && changes.Add(1) == at })
			for name := range v.Bucket.Objects() {
				if n := object.Parse(name); n.Kind == object.IndexPack && !n.IsSpare {
					v.Lose(name)
				}
			}
			if _, err := repair.Run(v.Ctx, v.Vault, repair.Options{}); err != nil {
				v.T.Fatalf("the second prune was stopped at change %d, and the spares do not bring the index back: %v", at, err)
			}
			v.WantFiles(id, files[:59]...)
		}
	})
}

func TestAPruneFreesContentsThoughASpareOfTheIndexHasNoRoom(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 10)
	first := v.BackUp(1)
	v.BackUp(2)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{first}}))
	for _, name := range v.Names(object.IndexPack) {
		v.Lose(object.SpareOf(name))
	}
	v.Reopen(func(op faults.Op, send func() error) error {
		if name := object.Parse(op.Name); op.Kind == "put" && name.IsSpare && name.Kind == object.IndexPack {
			return backend.ErrFull
		}
		return send()
	})
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.Want(len(v.ContentNames()), 1)
}
