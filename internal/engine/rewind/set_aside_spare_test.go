package rewind_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/engine/tamper"
)

// wantFilesAsOf reads files from a revision as the vault had it at a time.
func wantFilesAsOf(v *enginetest.Vault, at time.Time, id string, files ...uint64) {
	v.T.Helper()
	past := *v
	past.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), at, v.Options))
	w := past.Look()
	if !slices.Contains(past.IDs(), id) {
		v.T.Fatalf("the bucket no longer has revision %s", id)
	}
	if _, err := w.Load(v.Ctx, enginetest.RowIn(w, id)); err != nil {
		v.T.Fatalf("revision %s cannot be read: %v", id, err)
	}
	past.WantFiles(id, files...)
}

func TestAPinnedRevisionThatWasSetAsideStaysIfOnlyItsSpareIsLeft(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		v.BackUp(1)
		then, id := v.Bucket.Now(), v.BackUp(2)
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
		undo := v.Bucket.Now()
		v.Lose(enginetest.RowIn(v.Look(), id).Name())
		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		wantFilesAsOf(v, undo, id, 2)

		v.Bucket.Pass(tamper.Grace)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		wantFilesAsOf(v, undo, id, 2)
	})
}

func TestARekeyKeepsTheProofOfARevisionThatWasRepairedAndThenSetAside(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
		v.BackUp(1)
		then, id := v.Bucket.Now(), v.BackUp(2)
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
		name := enginetest.RowIn(v.Look(), id).Name()
		rotten := slices.Clone(v.Bucket.Objects()[name])
		rotten[len(rotten)/2] ^= 1
		v.Bucket.Rot(name, rotten)
		check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
		undo := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		wantFilesAsOf(v, undo, id, 2)

		check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
		wantFilesAsOf(v, undo, id, 2)
	})
}
