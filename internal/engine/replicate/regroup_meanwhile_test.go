package replicate_test

import (
	"bytes"
	"os"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// The group that the copy has listed is gone when its turn comes, and the one that replaces it was not listed.
func TestACopyThatCrossesAPruneOfItsSourceFailsOrSendsParity(t *testing.T) {
	v, target := enginetest.New(t, keystore.Files, 10), faults.NewBucket()
	old, kept := v.BackUp(1, 2), v.BackUp(2)
	check.OK(os.RemoveAll(v.Source))
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{old}}))
	v.Bucket.Pass(time.Hour)

	gate := enginetest.Before("put", object.Revision, func() { check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{})) })
	if _, err := replicate.Run(v.Ctx, v.Bucket.Connect(nil), target.Connect(gate), replicate.Options{Target: v.Options.Report}); err != nil || len(v.Warnings) > 0 {
		t.Log(err, v.Warnings)
		return
	}

	name := v.ContentNames()[0]
	v.Bucket, v.Options.StateDir = target, t.TempDir() // The source is lost.
	data := bytes.Clone(target.Objects()[name])
	data[len(data)/2] ^= 1
	target.Rot(name, data)
	v.Reopen(nil)
	t.Log("repair:", enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{})))
	v.WantFiles(kept, 2)
}
