package repair_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// The record of a repair names only a salt, and a write-only key can give any salt to any checksum.
func TestTheRepairOfAFalseEntryCostsNoFileThatHasItsSalt(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	kept := v.BackUp(1)
	e := v.Entry(v.BackUp(2), "2")
	e.Content.Object.Salt = v.Entry(kept, "1").Content.Object.Salt
	forged := v.Forge(v.Intruder(), manifest.Revision{Folder: "other", Origin: manifest.Raw(v.Source)}, e)

	_, _ = repair.Run(v.Ctx, v.Vault, repair.Options{}) // It may report damage.
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{forged}}))
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.WantFiles(kept, 1)

	check.Must(repair.Run(v.Ctx, v.Vault, repair.Options{}))
	check.Must(verify.Run(v.Ctx, v.Vault, verify.Options{Data: 1}))
	v.WantFiles(kept, 1)
}
