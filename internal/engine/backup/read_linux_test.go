package backup_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/vault/keystore"
)

func TestOnlyALayoutThatStoresHolesWarnsOfThem(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		check.OK(testtree.Write(v.Source, "disk.img"))
		check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{})) // It is small at first.
		check.OK(os.Truncate(filepath.Join(v.Source, "disk.img"), 64<<20))
		check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{DryRun: true}))
		v.Want(strings.Count(fmt.Sprint(v.Warnings), "stores all 64 MiB"), map[string]int{keystore.Files: 1}[v.Options.Layout])
	})
}
