package replicate_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/vault/object"
)

// withLongerCopy makes v a copy that keeps a revision with file 1, which its source has forgotten. It returns that, and what runs the next copy.
func withLongerCopy(v *enginetest.Vault) (old object.RevisionName, copyAgain func()) {
	id := v.BackUp(1)
	old = enginetest.RowIn(v.Look(), id).RevisionName
	v.BackUp(2)
	source, target := v.Bucket, faults.NewBucket()
	copyAgain = func() {
		_, err := replicate.Run(v.Ctx, source.Connect(nil), target.Connect(nil), replicate.Options{})
		v.T.Log("copy:", err)
	}
	copyAgain()
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	copyAgain()
	target.Pass(source.Now().Sub(target.Now()))
	v.Bucket, v.Options.StateDir = target, v.T.TempDir()
	v.Reopen(nil)
	v.WantFiles(old.ID, 1)
	return old, copyAgain
}

func TestACopyDoesNotForgetARevisionThatOnlyItsSpareHoldsInTheTarget(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		old, copyAgain := withLongerCopy(v)
		v.Lose(old.Name())
		v.WantFiles(old.ID, 1)

		copyAgain()
		v.Reopen(nil)
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		if !slices.Contains(v.IDs(), old.ID) {
			v.T.Fatalf("the copy has lost revision %s, and has %d objects of contents", old.ID, len(v.ContentNames()))
		}
		v.WantFiles(old.ID, 1)
	})
}

func TestACopyDoesNotForgetARevisionThatIsHiddenInTheTarget(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
		old, copyAgain := withLongerCopy(v)
		before := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)
		v.Hide(old.Name())

		copyAgain()
		v.Reopen(nil)
		v.T.Log("prune:", enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})))
		if _, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), before, v.Options, false); err != nil {
			v.T.Fatalf("the state from before the intrusion cannot be recovered: %v", err)
		}
		v.Reopen(nil)
		v.WantFiles(old.ID, 1)
	})
}
