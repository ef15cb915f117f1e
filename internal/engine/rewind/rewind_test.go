package rewind_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/retain"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

func TestAnEarlierStateIsReadAndMadeCurrent(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		id, at := v.BackUp(1), v.Bucket.Now()
		v.BackUp(2)
		v.Hide(slices.Collect(maps.Keys(v.Bucket.Objects()))...)
		store := v.Bucket.Connect(nil)
		v.WantUnchanged(func() {
			v.Vault = check.Must(rewind.Open(v.Ctx, store, at, v.Options))
			v.WantFiles(id, 1)
			v.WantRemedy(v.MayChange(backend.Write), report.MakeCurrent)
			_, _, err := rewind.Recover(v.Ctx, store, at, v.Options, true)
			check.OK(err)
		})
		// Another machine recovers it, and the one that has seen the later revision goes on.
		_, result, err := rewind.Recover(v.Ctx, store, at, session.Options{Passphrase: enginetest.Passphrase}, false)
		v.Want([]any{result.Restored > 0, err}, []any{true, nil})
		v.Reopen(nil)
		next := v.BackUp(3)
		v.Want(v.IDs(), []string{id, next})
		v.Want(v.Warnings, "[]")
	})
}

func TestATimeAfterTheHarmIsRefused(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	v.BackUp(1)
	v.Hide(v.ContentNames()...)
	v.WantUnchanged(func() {
		_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), v.Bucket.Now(), v.Options, false)
		v.WantRemedy(err, report.AcceptOrRecoverAsOf)
	})
}

// recoverTo runs a recovery on another machine, whose requests pass through gate.
func recoverTo(v *enginetest.Vault, then time.Time, gate faults.Gate) error {
	_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(gate), then, session.Options{Passphrase: v.Options.Passphrase}, false)
	return err
}

func TestABackupThatOutlastsARecoveryStartsAgain(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.BackUp(1)
		var then time.Time
		recovering := enginetest.Before("put", object.Revision, func() { check.OK(recoverTo(v, then, nil)) })
		v.Reopen(func(op faults.Op, run func() error) error {
			err := recovering(op, run)
			if op.Kind == "put" && object.KindOf(op.Name) == object.Lease && then.IsZero() {
				then = v.Bucket.Now()
			}
			return err
		})
		v.WantFiles(v.BackUp(1, 2), 1, 2)
	})
}

func TestARecoveryDoesNotSettleARevisionThatBuildsOnWhatItHides(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		id, then := v.BackUp(1), v.Bucket.Now()
		v.BackUp(1, 2)
		err := recoverTo(v, then, enginetest.Before("hide", object.Revision, func() { v.BackUp(1, 2, 3) }))
		v.Want(strings.Contains(fmt.Sprint(err), "unfinished"), true)
		check.OK(recoverTo(v, then, nil))
		v.Want(v.IDs(), []string{id})
	})
}

// withHalfUsedPack returns a vault whose one revision has file 1, in a pack that a prune will rewrite.
func withHalfUsedPack(t *testing.T) (v *enginetest.Vault, id string) {
	v = enginetest.New(t, keystore.Packs, 0)
	_, id = v.BackUp(1, 2, 3, 4), v.BackUp(1)
	keepLast(v)
	return v, id
}

func keepLast(v *enginetest.Vault) {
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
}

// stopPrune leaves a prune's condemnation, and all that it holds.
func stopPrune(v *enginetest.Vault) {
	v.Reopen(func(op faults.Op, run func() error) error {
		if op.Changes() && object.KindOf(op.Name).IsData() {
			return errors.New("stopped")
		}
		return run()
	})
	v.Want(enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})) != nil, true)
	v.Reopen(nil)
}

func TestWhatARevisionThatWasSetAsideNeedsStaysThoughItWasCondemned(t *testing.T) {
	v, _ := withHalfUsedPack(t)
	stopPrune(v)
	then := v.Bucket.Now()
	id := v.BackUp(1, 5)
	keepLast(v)
	undo := v.Bucket.Now()
	check.OK(recoverTo(v, then, nil))
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.Want(len(v.Names(object.Condemnation)), 1) // Its prune may only be asleep.
	v.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), undo, v.Options))
	v.WantFiles(id, 1, 5)
}

func TestARecoveryKeepsThePacksThatARunningPruneReliesOn(t *testing.T) {
	v, id := withHalfUsedPack(t)
	then := v.Bucket.Now()
	v.Reopen(enginetest.Before("delete", object.ContentPack, func() { check.OK(recoverTo(v, then, nil)) }))
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.WantFiles(id, 1)
}

func TestNoBackupAfterARecoveryAdoptsWhatARunningPruneDeletes(t *testing.T) {
	v, _ := withHalfUsedPack(t)
	then, other, id := v.Bucket.Now(), *v, ""
	v.Reopen(enginetest.Before("delete", object.ContentPack, func() {
		check.OK(recoverTo(v, then, nil))
		id = other.BackUp(2)
	}))
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.WantFiles(id, 2)
}

func TestAPruneThatPlannedBeforeARecoverySparesWhatThatSetAside(t *testing.T) {
	for _, stopped := range []bool{false, true} {
		v, _ := withHalfUsedPack(t)
		then, other, id := v.Bucket.Now(), *v, ""
		var undo time.Time
		v.Reopen(enginetest.Before("put", object.Condemnation, func() {
			id, undo = other.BackUp(2), v.Bucket.Now()
			err := recoverTo(v, then, func(op faults.Op, run func() error) error {
				if stopped && op.Kind == "put" && object.KindOf(op.Name) == object.Forgetting {
					return errors.New("stopped after it has hidden the revision")
				}
				return run()
			})
			v.Want(err != nil, stopped)
		}))
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		v.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), undo, v.Options))
		v.WantFiles(id, 2)
	}
}

func TestARecoveryStaysUnfinishedIfAPruneBeginsMeanwhile(t *testing.T) {
	v, _ := withHalfUsedPack(t)
	then := v.Bucket.Now()
	err := recoverTo(v, then, enginetest.Before("put", object.RecoveryDate, func() { stopPrune(v) }))
	v.Want(strings.Contains(fmt.Sprint(err), "unfinished"), true)
	check.OK(recoverTo(v, then, nil))
}

func TestARecoveryHidesAFalseCondemnation(t *testing.T) {
	v, _ := withHalfUsedPack(t)
	then := v.Bucket.Now()
	check.Put(v.Bucket.Connect(nil), object.CondemnationPrefix+"0123456789abcdef", []byte("junk"))
	check.OK(recoverTo(v, then, nil))
	v.Want(v.Names(object.Condemnation), "[]")
}

func TestARecoveryKeepsALaterRepair(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		id, then, name := v.BackUp(1), v.Bucket.Now(), v.ContentNames()[0]
		rotten := slices.Clone(v.Bucket.Objects()[name])
		rotten[200] ^= 1
		v.Bucket.Rot(name, rotten)
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		repaired := v.Names(object.File, object.ContentPack, object.Replacement)
		v.BackUp(2)
		check.Put(v.Bucket.Connect(nil), object.ReplacementPrefix+"0123456789abcdef", []byte("junk"))
		check.OK(recoverTo(v, then, nil))
		v.WantFiles(id, 1)
		v.Want(v.Names(object.File, object.ContentPack, object.Replacement), repaired)
	})
}

func TestAPinnedRevisionThatWasSetAsideStaysIfItIsPutBackOverJunk(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
	then, id := v.Bucket.Now(), v.BackUp(1)
	check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
	undo, loot := v.Bucket.Now(), v.Bucket.Objects()
	server := check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), session.Options{Passphrase: "the server's"}))
	l, name := server.NewLedger(), v.ContentNames()[0]
	packs := &packfile.Store{Backend: server.Store, Prefix: object.ContentPrefix, Judge: l.Judge, Tables: l.Blocks, Size: v.Tuning.PackSize}
	pack, _ := packs.Parse(name)
	table := check.Must(packs.ReadTable(v.Ctx, pack, int64(len(loot[name]))))
	check.OK(recoverTo(v, then, nil))

	junk := packs.NewPacker(v.Ctx)
	for _, row := range table.Rows {
		check.Must(junk.AddSealed(make([]byte, row.Place.Length), row.Pieces))
	}
	check.OK(junk.Close())
	for other, data := range loot {
		if _, there := v.Bucket.Objects()[other]; !there && other != name {
			check.Put(v.Bucket.Connect(nil), other, data)
		}
	}
	v.Bucket.Pass(tamper.Grace)
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), undo, v.Options))
	v.WantFiles(id, 1)
}

func TestTheLastRevisionStaysIfAForgetOutlastsTheRecoveryThatSetsItAside(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.BackUp(1)
		then := v.Bucket.Now()
		id := v.BackUp(2)
		undo := v.Bucket.Now()
		v.Reopen(enginetest.Before("delete", object.Revision, func() { check.OK(recoverTo(v, then, nil)) }))
		keepLast(v)
		v.Bucket.Pass(tamper.Grace)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		v.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), undo, v.Options))
		v.WantFiles(id, 2)
	})
}

func TestARecoveryStaysUnfinishedIfAnotherJobHasChangedTheVault(t *testing.T) {
	for name, job := range map[string]func(*enginetest.Vault){
		"forget": keepLast,
		"prune":  func(v *enginetest.Vault) { check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{})) },
		"rekey":  func(v *enginetest.Vault) { check.Must(keychange.Rekey(v.Ctx, v.Vault, "")) },
	} {
		t.Run(name, func(t *testing.T) {
			v, _ := withHalfUsedPack(t)
			id, then := v.BackUp(5), v.Bucket.Now()
			err := recoverTo(v, then, enginetest.Before("put", object.RecoveryDate, func() { job(v) }))
			v.Want(strings.Contains(fmt.Sprint(err), "unfinished"), true)
			check.OK(recoverTo(v, then, nil))
			v.WantFiles(id, 5)
		})
	}
}

// The bucket has lost the key file of that time to the second rekey, and a lock has kept an older one.
func TestATimeBetweenTwoRekeysIsReadThoughAnOlderKeyFileIsLocked(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	v.BackUp(1)
	check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: 48 * time.Hour}))
	check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
	id := v.BackUp(2)
	then := v.Bucket.Now()
	check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
	v.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), then, v.Options))
	v.WantFiles(id, 2)
}

func TestTheLastRevisionStaysThoughAPruneHasDroppedTheMarkersBeforeIt(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{v.BackUp(1)}}))
	then := v.Bucket.Now()
	id := v.BackUp(2)
	undo := v.Bucket.Now()
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	check.OK(recoverTo(v, then, nil))
	v.Bucket.Pass(tamper.Grace)
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), undo, v.Options))
	v.WantFiles(id, 2)
}
