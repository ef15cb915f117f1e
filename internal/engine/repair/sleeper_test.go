package repair_test

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestABackupThatSleepsThroughAPruneLeavesNoDamagedParity(t *testing.T) {
	for part, sleeps := range map[string]func(object.Name) bool{
		"rows":   func(n object.Name) bool { return n.Kind == object.ParityRows },
		"header": func(n object.Name) bool { return n.Kind == object.ParityHeader },
		"spare":  func(n object.Name) bool { return n.Kind == object.ParityHeader && n.IsSpare },
	} {
		t.Run("before the "+part, func(t *testing.T) {
			enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
				v.BackUp(1)
				other := v.Vault
				sleep := sync.OnceFunc(func() {
					v.Bucket.Pass(time.Hour)
					check.Must(prune.Run(v.Ctx, other, prune.Options{}))
				})
				v.Reopen(func(op faults.Op, send func() error) error {
					if op.Kind == "put" && sleeps(object.Parse(op.Name)) {
						sleep()
					}
					return send()
				})
				id := v.BackUp(1, 2)
				v.Want(enginetest.ErrorOf(verify.Run(v.Ctx, v.Vault, verify.Options{Data: 1})), nil)
				v.Want(enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{})), nil)
				check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
				rows := strings.Join(v.Names(object.ParityRows), " ")
				for _, header := range v.Names(object.ParityHeader) {
					v.Want(strings.Contains(rows, object.Original(header)), true)
				}
				v.WantFiles(id, 1, 2)
			})
		})
	}
}

// The rows of a large group are several objects, so the backup may have slept between two of them.
func TestRowsThatAreLackingFromAGroupOfDeletedContentsAreNoDamage(t *testing.T) {
	enginetest.InBothLayouts(t, 10, func(v *enginetest.Vault) {
		first := v.BackUp(1)
		stored, rows, headers := v.Bucket.Objects(), v.Names(object.ParityRows)[0], v.Names(object.ParityHeader)
		v.BackUp(2)
		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{first}}))
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		check.Put(v.Bucket.Connect(nil), rows, stored[rows][:1])
		check.Put(v.Bucket.Connect(nil), headers[0], stored[headers[0]])
		v.Want(enginetest.ErrorOf(verify.Run(v.Ctx, v.Vault, verify.Options{Data: 1})), nil)
		v.Want(enginetest.ErrorOf(repair.Run(v.Ctx, v.Vault, repair.Options{})), nil)
	})
}
