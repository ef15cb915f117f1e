package replicate_test

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestACopySendsEachObjectOnceAndRevisionsAfterWhatTheyNeed(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		v.BackUp(1)
		id := v.BackUp(1, 2)
		target := faults.NewBucket()
		var stages []object.Stage
		var noting sync.Mutex
		to := target.Connect(func(op faults.Op, do func() error) error {
			noting.Lock()
			defer noting.Unlock()
			if kind := object.KindOf(op.Name); op.Kind == "put" && kind != object.Begin && kind.Rules().Copy != object.NotCopied {
				stages = append(stages, kind.Rules().Copy)
			}
			return do()
		})
		v.Want(check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), to, replicate.Options{})).Revisions, 2)
		v.Want([]bool{slices.IsSorted(stages), maps.EqualFunc(v.Bucket.Objects(), target.Objects(), bytes.Equal)}, []bool{true, true})
		v.Want(check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), to, replicate.Options{})), replicate.Result{})
		v.Bucket = target
		v.Reopen(nil)
		v.WantFiles(id, 1, 2)
	})
}

func TestACopyNeverWritesToAnotherVault(t *testing.T) {
	from, to := enginetest.New(t, keystore.Files, 0), enginetest.New(t, keystore.Files, 0)
	from.BackUp(1)
	to.WantUnchanged(func() {
		to.Want(enginetest.ErrorOf(replicate.Run(to.Ctx, from.Bucket.Connect(nil), to.Bucket.Connect(nil), replicate.Options{})) != nil, true)
	})
}

func TestACopyThatNeverCatchesUpWithPrunesSendsNoRevision(t *testing.T) {
	v, target := enginetest.New(t, keystore.Packs, 0), faults.NewBucket()
	v.BackUp(1)
	moves := 0
	from := v.Bucket.Connect(func(op faults.Op, do func() error) error {
		if data := v.Bucket.Objects()[op.Name]; op.Kind == "get" && data != nil && object.KindOf(op.Name).IsContents() {
			moves++
			v.Bucket.Rot(op.Name, nil)
			check.OK(v.Bucket.Connect(nil).Put(v.Ctx, fmt.Sprintf(".quire/packs/00/%032x", moves), data, backend.PutOptions{}))
		}
		return do()
	})
	result, err := replicate.Run(v.Ctx, from, target.Connect(nil), replicate.Options{})
	v.WantError(err, report.ErrOvertaken)
	v.Want(result.Revisions, 0)
}

func TestWhatTheSourceForgetsStillCountsInTheCopy(t *testing.T) {
	v, target := enginetest.New(t, keystore.Packs, 0), faults.NewBucket()
	var ids []string
	for n := range uint64(4) {
		ids = append(ids, v.BackUp(n))
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
		check.Must(replicate.Run(v.Ctx, v.Bucket.Connect(nil), target.Connect(nil), replicate.Options{}))
	}
	target.Pass(24 * time.Hour)
	v.Bucket, v.Options.StateDir = target, ""
	v.Reopen(nil)
	fresh := enginetest.New(t, keystore.Packs, 0)
	fresh.Bucket.Pass(24 * time.Hour)
	check.Must(replay.ImportVault(fresh.Ctx, fresh.Vault, v.Vault, replay.ImportOptions{}))
	v.Want(len(fresh.IDs()), len(ids))

	v.Hide(enginetest.RowIn(v.Look(), ids[0]).Name())
	v.WantError(enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})), report.ErrDamaged)
}

// copyTo runs a copy whose requests to the target pass through gate.
func copyTo(v *enginetest.Vault, target *faults.Bucket, gate faults.Gate) error {
	return enginetest.ErrorOf(replicate.Run(v.Ctx, v.Bucket.Connect(nil), target.Connect(gate), replicate.Options{}))
}

// stopBefore is a gate that lets no object of a kind be stored.
func stopBefore(kind object.Kind) faults.Gate {
	return func(op faults.Op, do func() error) error {
		if op.Kind == "put" && object.KindOf(op.Name) == kind {
			return faults.ErrInjected
		}
		return do()
	}
}

// opened returns the vault that a copy has made, on a machine that has not seen the source.
func opened(v enginetest.Vault, target *faults.Bucket, gate faults.Gate) *enginetest.Vault {
	v.Bucket, v.Options.StateDir, v.Options.CacheDir = target, "", ""
	v.Reopen(gate)
	return &v
}

func markForgotten(v *enginetest.Vault, id string) {
	check.OK(v.NewLedger().MarkForgotten(v.Ctx, enginetest.RowIn(v.Look(), id).RevisionName))
}

func TestAnInterruptedCopyStillSendsARevisionThatAPinHasSaved(t *testing.T) {
	for _, kind := range []object.Kind{object.Revision, object.Confirmation} {
		v, target := enginetest.New(t, keystore.Packs, 0), faults.NewBucket()
		id := v.BackUp(1)
		v.BackUp(2)
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
		markForgotten(v, id)
		v.WantError(copyTo(v, target, stopBefore(kind)), faults.ErrInjected)
		check.OK(copyTo(v, target, nil))
		copied := opened(*v, target, nil)
		copied.WantFiles(id, 1)
		v.Want(enginetest.RowIn(copied.Look(), id).Confirmed, true)
	}
}

func TestAPruneOfACopyLeavesAPinWhoseRevisionIsYetToCome(t *testing.T) {
	v, target := enginetest.New(t, keystore.Packs, 0), faults.NewBucket()
	id := v.BackUp(1)
	v.BackUp(2)
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
	v.WantError(copyTo(v, target, stopBefore(object.Revision)), faults.ErrInjected)
	finish := sync.OnceFunc(func() { check.OK(copyTo(v, target, nil)) })
	copied := opened(*v, target, enginetest.Before("delete", object.Pin, finish))
	check.Must(prune.Run(v.Ctx, copied.Vault, prune.Options{}))
	finish()
	keepLast(copied, 1)
	copied.WantFiles(id, 1)
}

func keepLast(v *enginetest.Vault, n int) {
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: n}}))
}

// Earlier releases sent a copy the forget markers of revisions that it had.
func TestAMarkerFromItsSourceCostsACopyNoRevision(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		ids := []string{v.BackUp(1), v.BackUp(2), v.BackUp(3)}
		markForgotten(v, ids[0])
		markForgotten(v, ids[1])
		v.Bucket.Pass(40 * 24 * time.Hour)
		keepLast(v, 3)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		for i, id := range ids {
			v.WantFiles(id, uint64(i+1))
		}
	})
}
