package replicate_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// A prune seals what it moves with the newest keys, also for a revision that is older than those.
func TestACopyThatCrossesARekeyOfItsSourceFailsOrRestores(t *testing.T) {
	v, target := enginetest.New(t, keystore.Packs, 0), faults.NewBucket()
	first, kept := v.BackUp(1, 2, 3), v.BackUp(2, 3)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{first}}))
	meanwhile := enginetest.Before("get", object.ContentPack, func() {
		check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{Thorough: true}))
	})
	if _, err := replicate.Run(v.Ctx, v.Bucket.Connect(meanwhile), target.Connect(nil), replicate.Options{Target: v.Options.Report}); err != nil {
		return
	}
	t.Log("warnings:", v.Warnings, "problems:", v.Problems)
	v.WantFiles(kept, 2, 3)

	v.Bucket, v.Options.StateDir = target, t.TempDir()
	v.Reopen(nil)
	v.WantFiles(kept, 2, 3)
}
