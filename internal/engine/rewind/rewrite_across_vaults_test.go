package rewind_test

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
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/vault/object"
)

// newCopyOf returns a copy of v in a bucket of its own.
func newCopyOf(v *enginetest.Vault) *enginetest.Vault {
	second := *v
	second.Bucket, second.Options.StateDir = faults.NewBucket(), v.T.TempDir()
	sendCopy(v, &second)
	return &second
}

func sendCopy(from, to *enginetest.Vault) {
	to.Bucket.Pass(max(from.Bucket.Now().Sub(to.Bucket.Now()), 0))
	check.Must(replicate.Run(from.Ctx, from.Bucket.Connect(nil), to.Bucket.Connect(nil), replicate.Options{}))
	to.Reopen(nil)
}

func rewriteWithout9(v *enginetest.Vault) {
	check.Must(replay.Rewrite(v.Ctx, v.Vault, replay.RewriteOptions{Exclude: []string{"9"}}))
}

func TestAPinMadeInACopyOutlastsARewriteAndAnUnpinInTheSource(t *testing.T) {
	for name, rewritten := range map[string]bool{"as it was": false, "rewritten": true} {
		t.Run(name, func(t *testing.T) {
			enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
				id, _ := v.BackUp(1, 9), v.BackUp(2)
				check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
				second := newCopyOf(v)
				check.Must(forget.SetPin(v.Ctx, second.Vault, id, true))
				if rewritten {
					rewriteWithout9(v)
					sendCopy(v, second)
					rewriteWithout9(second)
					id = v.IDs()[0]
				}

				check.Must(forget.SetPin(v.Ctx, v.Vault, id, false))
				sendCopy(v, second)
				if keepLast(second); !slices.Contains(second.IDs(), id) {
					v.T.Fatalf("keep rules have deleted revision %s, which was pinned in the copy", id)
				}
			})
		})
	}
}

func TestARecoveryKeepsARewriteThatARekeyOfTheSourceHasLeftUnproven(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.BackUp(1, 9)
		v.BackUp(2)
		// The copy keeps more than its source.
		second := newCopyOf(v)
		keepLast(v)
		then := second.Bucket.Now()
		second.Bucket.Pass(time.Hour)
		rewriteWithout9(second)
		id := second.IDs()[0]
		check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
		sendCopy(v, second)
		second.WantFiles(id, 1)

		undo := second.Bucket.Now()
		check.OK(recoverTo(second, then, nil))
		t.Log("current after the recovery:", slices.Contains(second.IDs(), id))
		v.Bucket.Pass(32 * 24 * time.Hour) // The machine goes by the source's clock.
		wantAfterGrace(second, undo, id, 1)
	})
}

func TestARewriteThatIsCarriedOverFromACopyDisplacesNoRevision(t *testing.T) {
	for name, recovered := range map[string]bool{"unnoticed": false, "recovered": true} {
		t.Run(name, func(t *testing.T) {
			enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
				check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
				// Which of two revisions with one number comes first depends on their ids, so there are many.
				var ids []string
				for n := range uint64(20) {
					v.Bucket.Pass(24 * time.Hour)
					ids = append(ids, v.BackUp(10+n, 9))
				}
				second := newCopyOf(v)
				rewriteWithout9(second)
				v.Bucket.Pass(time.Hour)
				then := v.Bucket.Now()
				v.Bucket.Pass(time.Hour)

				objects := second.Bucket.Objects()
				for _, name := range second.Names(object.IndexPack, object.Revision, object.Confirmation, object.Forgetting) {
					if _, there := v.Bucket.Objects()[name]; !there {
						check.Put(v.Bucket.Connect(nil), name, objects[name])
					}
				}
				if recovered {
					check.OK(recoverTo(v, then, nil))
					v.Reopen(nil)
				}
				check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Daily: 100}}))
				check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
				left := v.IDs()
				if lost := slices.DeleteFunc(ids, func(id string) bool { return slices.Contains(left, id) }); len(lost) > 0 {
					v.T.Fatalf("keep rules for 100 days have deleted %d of 20 daily revisions", len(lost))
				}
			})
		})
	}
}

func TestARecoveryThatUndoesAnUnpinPinsTheRewrite(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		original, _ := v.BackUp(1, 9), v.BackUp(2)
		check.Must(forget.SetPin(v.Ctx, v.Vault, original, true))
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)
		check.Must(forget.SetPin(v.Ctx, v.Vault, original, false))
		rewriteWithout9(v)
		id := v.IDs()[0]

		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		v.WantFiles(id, 1)
		if keepLast(v); !slices.Contains(v.IDs(), id) {
			v.T.Fatalf("keep rules have deleted %s, the rewrite of a revision that was pinned at that time", id)
		}
	})
}
