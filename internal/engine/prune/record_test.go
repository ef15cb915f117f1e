package prune_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestTwoPrunesKeepACopyWhenTheRecordOfOneCannotBeRead(t *testing.T) {
	for what, spoil := range map[string]func(v *enginetest.Vault, record string){
		"rotten": func(v *enginetest.Vault, record string) { v.Bucket.Rot(record, []byte("rot")) },
		"hidden": func(v *enginetest.Vault, record string) { v.Hide(record) },
	} {
		t.Run(what, func(t *testing.T) {
			v := enginetest.New(t, keystore.Packs, 0)
			check.OK(keychange.Add(v.Ctx, v.Vault, "server", "write-only", true))
			// So little is unused that only a thorough prune rewrites the pack.
			old, kept := v.BackUp(0, 400), v.BackUp(400)
			check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{old}}))
			pruneAsleep(v, object.Kind.IsContents, func() {
				spoil(v, v.Names(object.Condemnation)[0])
				check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
			})
			v.WantFiles(kept, 400)
		})
	}
}

func TestABackupAdoptsNothingThatAnUnreadableRecordMayCondemn(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 10)
	old := v.BackUp(1)
	v.BackUp(2)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{old}}))
	var kept string
	pruneAsleep(v, object.Kind.IsContents, func() {
		v.Bucket.Rot(v.Names(object.Condemnation)[0], []byte("rot"))
		kept = v.BackUp(1, 2)
	})
	v.WantFiles(kept, 1, 2)
}
