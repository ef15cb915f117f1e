package prune_test

import (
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
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// pruneAsleep runs a thorough prune on another machine, which sleeps just before it first deletes an object of that sort.
func pruneAsleep(v *enginetest.Vault, sort func(object.Kind) bool, meanwhile func()) {
	slept := false
	sleep := sync.OnceFunc(func() { slept = true; meanwhile() })
	gate := func(op faults.Op, do func() error) error {
		if op.Kind == "delete" && sort(object.KindOf(op.Name)) {
			sleep()
		}
		return do()
	}
	other := check.Must(session.Open(v.Ctx, v.Bucket.Connect(gate), session.Options{Passphrase: enginetest.Passphrase}))
	_, _ = prune.Run(v.Ctx, other, prune.Options{Thorough: true}) // It may fail, so long as nothing is lost.
	v.Want(slept, true)
}

func TestADamagedPackStaysCondemnedWhileItsPruneMaySleep(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	old := v.BackUp(1)
	unused := v.ContentNames()[0]
	v.BackUp(2)
	v.Lose(slices.DeleteFunc(v.ContentNames(), func(name string) bool { return name == unused })...)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{old}}))
	var kept string
	pruneAsleep(v, object.Kind.IsData, func() {
		rotten := slices.Clone(v.Bucket.Objects()[unused])
		rotten[len(rotten)-10]++
		v.Bucket.Rot(unused, rotten)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		kept = v.BackUp(1)
	})
	v.WantFiles(kept, 1)
}

func TestWhatAnUnconfirmedRevisionAdoptedStaysCondemnedBehindALaterOne(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	parent := v.BackUp(1)
	other := check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), v.Options))

	// A backup sleeps before its commit until its lease is dead, and crashes just after it.
	asleep, wake, crashed := make(chan struct{}), make(chan struct{}), make(chan struct{})
	dead := false
	sleeper := check.Must(session.Open(v.Ctx, v.Bucket.Connect(func(op faults.Op, do func() error) error {
		if dead {
			return faults.ErrInjected
		}
		if op.Kind == "put" && object.KindOf(op.Name) == object.Revision {
			close(asleep)
			<-wake
			dead = true
		}
		return do()
	}), v.Options))
	go func() {
		defer close(crashed)
		_, _ = backup.Run(v.Ctx, sleeper, v.Source, backup.Options{PinFor: -1, Exclude: []string{"none"}})
	}()
	<-asleep
	v.Bucket.Pass(time.Hour)
	check.Must(forget.Run(v.Ctx, other, forget.Options{Revisions: []string{parent}}))

	var kept string
	pruneAsleep(v, object.Kind.IsData, func() {
		close(wake)
		<-crashed
		later := v.BackUp(2)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{later}}))
		kept = v.BackUp(1)
	})
	v.WantFiles(kept, 1)
}
