package forget_test

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/retain"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// An intruder can hide a revision while a message is made about junk with the same id, and swap the two before the owner obeys it.
func TestTheRemedyForJunkForgetsNoRevisionThatWasHiddenMeanwhile(t *testing.T) {
	for name, advise := range map[string]func(v *enginetest.Vault, hide func()) error{
		"backup": func(v *enginetest.Vault, hide func()) error {
			hide()
			v.BackUp(3)
			return errors.Join(v.Warnings...)
		},
		"prune": func(v *enginetest.Vault, hide func()) error {
			swept, hideOnce := new(atomic.Bool), sync.OnceFunc(hide)
			v.Reopen(func(op faults.Op, send func() error) error {
				if swept.Load() && op.Name == object.LogPrefix { // The bucket's versions have been checked.
					hideOnce()
				}
				if op.Name == object.RevisionPrefix {
					swept.Store(true)
				}
				return send()
			})
			return enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Files, 0)
			kept := v.BackUp(1)
			v.BackUp(2)
			w := v.Intruder()
			row, objects := enginetest.RowIn(w, kept), v.Bucket.Objects()
			junk, names := row.RevisionName, append(row.Confirmations, row.Name())
			junk.Sequence = 9e17
			check.OK(w.Store.Put(v.Ctx, junk.Name(), []byte("junk"), backend.PutOptions{}))

			remedy, ok := errors.AsType[*report.Error](advise(v, func() { v.Hide(names...) }))
			v.Want(ok && slices.Contains([]report.Action{report.Forget, report.WaitOrForget}, remedy.Action), true)
			for _, name := range names {
				check.OK(w.Store.Put(v.Ctx, name, objects[name], backend.PutOptions{}))
			}
			v.Hide(junk.Name())

			_, _ = forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: remedy.Args}) // It may refuse.
			v.Want(slices.Contains(v.IDs(), kept), true)
		})
	}
}

// Verify gives the id of a lost parent, which a write-only key can choose.
func TestTheIDOfAFalseParentForgetsNoTrueRevision(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	kept := v.BackUp(1)
	v.BackUp(2)
	whole := enginetest.RowIn(v.Look(), kept).Whole()
	v.Forge(v.Intruder(), manifest.Revision{Folder: "junk", Parent: kept})
	lost := check.Must(v.Look().Vanished(v.Ctx))[0]

	_, err := forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{lost.ID}})
	for _, name := range []string{lost.Whole(), whole} {
		v.Want(strings.Contains(hint.Of(err), name), true)
	}
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{lost.Whole()}}))
	v.Want(slices.Contains(v.IDs(), kept), true)
}

func TestAForgetMarkerOutlastsItsLockedRevisionByThirtyDays(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	v.Intruder()
	first := v.BackUp(1)
	second := v.BackUp(2)
	check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: 2 * trust.Probation}))
	v.BackUp(3)
	for range 2 {
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{first, second}}))
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		v.Want(len(v.Names(object.Forgetting)), 2)
		v.Bucket.Pass(3 * trust.Probation)
	}
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.Want(len(v.Names(object.Forgetting)), 1) // That of the last revision's parent stays.
}
