package rewind_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// withReplacedParity returns a vault whose one revision has file 1 in the named object, and a time whose parity a prune has replaced.
func withReplacedParity(t *testing.T) (v *enginetest.Vault, id, name string, then time.Time) {
	v = enginetest.New(t, keystore.Files, 10)
	v.BackUp(1, 2)
	id, then = v.BackUp(1), v.Bucket.Now()
	keepLast(v)
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	return v, id, v.ContentNames()[0], then
}

func rot(v *enginetest.Vault, name string) {
	v.Bucket.Rot(name, check.Flip(v.Bucket.Objects()[name], 200))
}

func repairFromParity(v *enginetest.Vault) {
	check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{Sources: []string{v.T.TempDir()}}))
}

func TestARecoveryKeepsWhatLaterParityCanHealOrHasHealed(t *testing.T) {
	for title, harm := range map[string]func(v *enginetest.Vault, name string){
		"lost":                func(v *enginetest.Vault, name string) { v.Lose(name) },
		"lost and put back":   func(v *enginetest.Vault, name string) { v.Lose(name); repairFromParity(v) },
		"rotten":              rot,
		"rotten and put back": func(v *enginetest.Vault, name string) { rot(v, name); repairFromParity(v) },
		"rotten, with the parity hidden": func(v *enginetest.Vault, name string) {
			rot(v, name)
			v.Hide(v.Names(object.ParityHeader, object.ParityRows)...)
		},
		"lost, with junk in its place": func(v *enginetest.Vault, name string) {
			junk := check.Noise(9, len(v.Bucket.Objects()[name]))
			v.Lose(name)
			check.Put(v.Bucket.Connect(nil), name, junk)
		},
	} {
		t.Run(title, func(t *testing.T) {
			v, id, name, then := withReplacedParity(t)
			sound := v.Bucket.Objects()[name]
			harm(v, name)
			v.Want(recoverTo(v, then, nil), nil)
			v.Want(slices.Equal(v.Bucket.Objects()[name], sound), true)
			v.Reopen(nil)
			repairFromParity(v)
			check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
			v.Lose(name) // It has parity again.
			v.WantFiles(id, 1)
		})
	}
}

func TestARecoveryStoresNothingOnTheWordOfFalseParity(t *testing.T) {
	v, _, name, then := withReplacedParity(t)
	rot(v, name)
	rotten := v.Bucket.Objects()[name]
	v.Lose(v.Names(object.ParityHeader, object.ParityRows)...)
	// The false group is made in another bucket, for an object that differs in one more byte.
	other := enginetest.New(t, keystore.Files, 10)
	check.Put(other.Bucket.Connect(nil), name, check.Flip(rotten, 201))
	check.Must(other.Store.Keeper().Keep(v.Ctx, parity.Policy{}))
	for _, part := range other.Names(object.ParityHeader, object.ParityRows) {
		check.Put(v.Bucket.Connect(nil), part, other.Bucket.Objects()[part])
	}
	v.WantError(recoverTo(v, then, nil), report.ErrDamaged)
	v.Want(slices.Equal(v.Bucket.Objects()[name], rotten), true)
}

func TestARecoveryReportsJunkUnderTheNameOfALostObject(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	v.BackUp(1)
	then, name := v.Bucket.Now(), v.ContentNames()[0]
	junk := check.Noise(9, len(v.Bucket.Objects()[name]))
	v.Lose(name)
	check.Put(v.Bucket.Connect(nil), name, junk)
	v.WantError(recoverTo(v, then, nil), report.ErrDamaged)
}

func TestABackupAfterAnUnfinishedRecoveryCanBeRead(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.BackUp(1)
		then := v.Bucket.Now()
		v.BackUp(1, 2)
		err := recoverTo(v, then, enginetest.Before("hide", object.Revision, func() { v.BackUp(1, 2, 3) }))
		v.Want(strings.Contains(err.Error(), "unfinished"), true)
		v.Reopen(nil)
		id := v.BackUp(1, 2, 3, 4)
		undo := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		v.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), undo, v.Options))
		v.WantFiles(id, 1, 2, 3, 4)
	})
}

func TestARecoveryHealsALostPackIntoWhichAPruneHasMovedPieces(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 10)
	v.BackUp(1, 2, 3)
	kept, at, before := v.BackUp(1), v.Bucket.Now(), v.ContentNames()
	keepLast(v)
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	moved := v.ContentNames()
	v.Want(len(moved) == 1 && !slices.Contains(before, moved[0]), true)
	v.Lose(moved...)
	_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), at, v.Options, false)
	check.OK(err)
	v.Reopen(nil)
	v.WantFiles(kept, 1)
	v.Want(v.ContentNames(), moved)
}
