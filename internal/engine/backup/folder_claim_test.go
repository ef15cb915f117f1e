package backup_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/memory"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Two sources have the same last name, and so two folders. A write-only key's revision must not lead one
// into the folder of the other, where keep rules would count the two together.
func TestAWriteOnlyKeyCannotLeadOneSourceIntoAnothersFolder(t *testing.T) {
	for _, claim := range []string{"none", "no host", "the other source"} {
		t.Run(claim, func(t *testing.T) {
			enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
				other := filepath.Join(v.T.TempDir(), "work", "photos")
				check.OK(os.MkdirAll(other, 0o700))
				backUpOther := func(n uint64) {
					v.Bucket.Pass(time.Hour)
					check.OK(os.WriteFile(filepath.Join(other, "draft"), enginetest.Contents(n), 0o600))
					_, _ = backup.Run(v.Ctx, v.Vault, other, backup.Options{NameApart: true}) // It may refuse.
				}
				first, second := v.BackUp(1), v.BackUp(1, 2)
				backUpOther(10)
				v.Want(len(v.Look().State.Folders()), 2)

				intruder, root := v.Intruder(), v.Entry(second, "")
				switch claim {
				case "no host":
					v.Forge(intruder, manifest.Revision{Folder: "photos"}, root)
				case "the other source":
					v.Forge(intruder, manifest.Revision{Folder: "photos", Host: manifest.Raw(memory.ThisHost()), Origin: manifest.Raw(filepath.ToSlash(other))}, root)
				}

				backUpOther(11)
				backUpOther(12)
				check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 2}, Unattended: true}))
				check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
				if ids := v.IDs(); !slices.Contains(ids, first) || !slices.Contains(ids, second) {
					v.T.Fatalf("the source's last two revisions are %s and %s, and the vault has %v", first, second, ids)
				}
				v.WantFiles(second, 1, 2)
			})
		})
	}
}

func TestASourceThatOnlyAnotherKeyHasFollowedStartsNoSecondFolder(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	root, moved := v.Entry(v.BackUp(1), ""), filepath.Join(t.TempDir(), "photos")
	check.OK(os.Rename(v.Source, moved))
	v.Forge(v.Intruder(), manifest.Revision{Folder: "photos", Host: manifest.Raw(memory.ThisHost()), Origin: manifest.Raw(filepath.ToSlash(moved))}, root)
	v.WantRemedy(enginetest.ErrorOf(backup.Run(v.Ctx, v.Vault, moved, backup.Options{NameApart: true})), report.NameFolder)
	check.Must(backup.Run(v.Ctx, v.Vault, moved, backup.Options{As: "photos"}))
	check.Must(backup.Run(v.Ctx, v.Vault, moved, backup.Options{NameApart: true}))
	v.Want(len(v.Look().State.Folders()), 1)
}
