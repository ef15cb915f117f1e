package forget_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/vault/object"
)

// crashAfterAPrune has a backup sleep through a prune, commit, and crash. It returns the objects from before the prune.
func crashAfterAPrune(v *enginetest.Vault) (before map[string][]byte) {
	other, crashed := *v, false
	v.Reopen(func(op faults.Op, send func() error) error {
		if crashed {
			return errors.New("crashed")
		}
		if op.Kind == "put" && object.KindOf(op.Name) == object.Revision {
			before, crashed = v.Bucket.Objects(), true
			v.Bucket.Pass(2 * time.Hour)
			check.Must(prune.Run(v.Ctx, other.Vault, prune.Options{}))
		}
		return send()
	})
	check.OK(os.WriteFile(filepath.Join(v.Source, "1"), enginetest.Contents(2), 0o600))
	v.Want(enginetest.ErrorOf(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{PinFor: -1})) != nil, true)
	v.Reopen(nil)
	return before
}

func TestARevisionDisplacesNoneOnTheWordOfASpareThatIsTrueOnlyWhileItIsRead(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		w, intruder := v.Intruder(), v.Bucket.Connect(nil)
		id := v.BackUp(1)
		loot := crashAfterAPrune(v)
		check.OK(w.Ledger.Confirm(v.Ctx, enginetest.RowIn(v.Look(), v.IDs()[1])))

		// The contents come back. The index gets only its spare, over junk.
		var spares []string
		junk := func() {
			for _, name := range spares {
				check.Put(intruder, name, make([]byte, len(loot[name])))
			}
		}
		for name, data := range loot {
			if _, there := v.Bucket.Objects()[name]; there {
				continue
			}
			if n := object.Parse(name); n.Kind.IsContents() {
				check.Put(intruder, name, data)
			} else if n.Kind == object.IndexPack && n.IsSpare {
				spares = append(spares, name)
			}
		}
		v.Want(len(spares) > 0, true)
		junk()
		for _, name := range spares {
			check.Put(intruder, name, loot[name])
		}
		beforeSurvey := sync.OnceFunc(junk)
		v.Reopen(func(op faults.Op, send func() error) error {
			if op.Kind == "versions" && op.Name == "" {
				beforeSurvey()
			}
			return send()
		})

		_, err := forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}})
		if !slices.Contains(v.IDs(), id) {
			v.T.Fatalf("keep rules have deleted %s for a revision that has no index: %v", id, err)
		}
		v.WantFiles(id, 1)
	})
}

func TestAPinThatOnlyItsSpareHoldsCountsThoughThatIsHiddenWhileItIsListed(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		id, _ := v.BackUp(1), v.BackUp(2)
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
		pin := v.Names(object.Pin)[0]
		v.Lose(pin)
		v.Want(v.Look().State.PinOf(id, v.Bucket.Now()) != nil, true)

		v.Intruder()
		spare, data := object.SpareOf(pin), v.Bucket.Objects()[object.SpareOf(pin)]
		v.Reopen(func(op faults.Op, send func() error) error {
			if op.Kind == "list" && op.Name == object.SpareOf(object.LogPrefix) {
				v.Hide(spare)
				defer check.Put(v.Bucket.Connect(nil), spare, data)
			}
			return send()
		})
		_, err := forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}})
		if !slices.Contains(v.IDs(), id) {
			v.T.Fatalf("keep rules have deleted the pinned revision %s: %v", id, err)
		}
		v.WantFiles(id, 1)
	})
}
