package replay_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/vault/object"
)

// The rewrite runs while the backup uploads, so the parent has another id by the time that the backup pins it.
func TestAMassChangePinsTheRevisionBeforeItThoughThatIsRewrittenMeanwhile(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.BackUp(1, 2, 3, 4, 5, 6, 9)
		for _, file := range check.Must(os.ReadDir(v.Source)) {
			check.OK(os.WriteFile(filepath.Join(v.Source, file.Name()), []byte("spoilt "+file.Name()), 0o600))
		}
		other, rewritten := *v, make(chan struct{}, 1)
		v.Reopen(func(op faults.Op, send func() error) error {
			if op.Kind == "put" && object.KindOf(op.Name).IsContents() {
				select {
				case rewritten <- struct{}{}:
					check.Must(rewrite(&other, "9"))
				default:
				}
			}
			return send()
		})
		v.Want(check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{})).MassChange, true)
		good := v.IDs()[0]
		v.WantFiles(good, 1, 2, 3, 4, 5, 6)

		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Daily: 7}, Unattended: true}))
		if !slices.Contains(v.IDs(), good) {
			v.T.Fatalf("keep rules have removed the revision before the mass change; the warnings were %q", v.Warnings)
		}
	})
}
