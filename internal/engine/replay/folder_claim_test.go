package replay_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Another host's history gets a folder of its own, whatever a write-only key says of the folder that has its name.
func TestAWriteOnlyKeyCannotLeadAnImportIntoAnothersFolder(t *testing.T) {
	for name, claims := range map[string]bool{"no claim": false, "claim": true} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Packs, 0)
			kept := v.BackUp(1)
			if intruder := v.Intruder(); claims {
				v.Forge(intruder, manifest.Revision{Folder: "photos", Host: "nas", Origin: "/srv/photos"}, v.Entry(kept, ""))
			}
			v.Bucket.Pass(time.Hour)
			s := sourceFor(v).add(1, 7)
			s.origin, s.snapshots[0].Host, s.snapshots[0].Time = "/srv/photos", "nas", v.Bucket.Now()
			_, _ = s.into(v) // It may refuse.

			check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}, Unattended: true}))
			check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
			if ids := v.IDs(); !slices.Contains(ids, kept) {
				t.Fatalf("the source's only revision is %s, and the vault has %v", kept, ids)
			}
			v.WantFiles(kept, 1)
		})
	}
}
