package prune_test

import (
	"bytes"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/cover"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// A prune stores a group without the unused object, and deletes the old group. To a job that takes
// no object out, the old group is the larger and the new one is redundant. One of the two must stay.
func TestTwoJobsDoNotEachDropTheGroupThatTheOtherKeeps(t *testing.T) {
	setParity := func(v *enginetest.Vault, other *session.Vault) error { return cover.Set(v.Ctx, other, 10) }
	secondPrune := func(v *enginetest.Vault, other *session.Vault) error {
		return enginetest.ErrorOf(prune.Run(v.Ctx, other, prune.Options{}))
	}
	for name, c := range map[string]struct {
		crashFirst bool
		sleep      time.Duration
		job        func(*enginetest.Vault, *session.Vault) error
	}{
		"no other job after a crash":      {true, 0, func(*enginetest.Vault, *session.Vault) error { return nil }},
		"a second prune after a crash":    {true, 0, secondPrune},
		"setting parity after a crash":    {true, 0, setParity},
		"setting parity while one sleeps": {false, time.Hour, setParity},
	} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Files, 10)
			var files []uint64
			for n := range uint64(38) { // A group that is nearly full is amended, and not made anew.
				files = append(files, n)
			}
			old := v.BackUp(files...)
			files = files[1:]
			kept := v.BackUp(files...)
			check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{old}}))
			v.Bucket.Pass(time.Hour)

			w := v.Look()
			check.OK(w.Contents.Objects(v.Ctx, "photos", v.Entry(kept, "5"), func(name string) {
				data := bytes.Clone(v.Bucket.Objects()[name])
				data[len(data)/2] ^= 1
				v.Bucket.Rot(name, data)
			}))
			v.WantFiles(kept, files...)
			check.OK(os.RemoveAll(v.Source))

			dropsAGroup := func(op faults.Op) bool {
				return op.Kind == "delete" && object.Parse(op.Name).Kind.IsParity()
			}
			if c.crashFirst {
				var down atomic.Bool
				stopped := errors.New("the machine has stopped")
				v.Reopen(func(op faults.Op, do func() error) error {
					if dropsAGroup(op) || down.Load() {
						down.Store(true)
						return stopped
					}
					return do()
				})
				v.WantError(enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})), stopped)
				v.Bucket.Pass(time.Hour)
			}

			meanwhile := sync.OnceFunc(func() {
				v.Bucket.Pass(c.sleep)
				t.Log("other job:", c.job(v, check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), v.Options))))
			})
			v.Reopen(func(op faults.Op, do func() error) error {
				if dropsAGroup(op) {
					meanwhile()
				}
				return do()
			})
			t.Log("prune:", enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})))

			v.Reopen(nil)
			t.Log("repair:", enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{})))
			v.WantFiles(kept, files...)
		})
	}
}
