package forget_test

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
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
