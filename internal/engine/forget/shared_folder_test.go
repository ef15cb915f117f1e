package forget_test

import (
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// backUpNamesake backs up another machine's directory that is called photos too. It may be refused.
func backUpNamesake(v *enginetest.Vault, gate faults.Gate) {
	source := filepath.Join(v.T.TempDir(), "photos")
	check.OK(testtree.Write(source, "other"))
	laptop := check.Must(session.Open(v.Ctx, v.Bucket.Connect(gate), session.Options{Passphrase: enginetest.Passphrase, StateDir: v.T.TempDir()}))
	v.T.Log("the other machine's backup:", enginetest.ErrorOf(backup.Run(v.Ctx, laptop, source, backup.Options{Host: "laptop", PinFor: -1})))
}

func TestAnotherMachinesSourceOfTheSameNameDisplacesNoRevision(t *testing.T) {
	for name, backUpBoth := range map[string]func(v *enginetest.Vault) (id string){
		"one after the other": func(v *enginetest.Vault) string {
			id := v.BackUp(1)
			backUpNamesake(v, nil)
			return id
		},
		"their first backups overlap": func(v *enginetest.Vault) (id string) {
			backUpNamesake(v, enginetest.Before("put", object.Lease, func() { id = v.BackUp(1) }))
			return id
		},
		"an intruder hides the folder for one listing": func(v *enginetest.Vault) string {
			id := v.BackUp(1)
			v.Intruder()
			log, loot := v.Names(object.Revision, object.Confirmation), v.Bucket.Objects()
			var done atomic.Bool
			backUpNamesake(v, func(op faults.Op, send func() error) error {
				if op.Kind == "list" && op.Name == object.LogPrefix && !done.Swap(true) {
					v.Hide(log...)
					defer func() {
						for _, name := range log {
							check.Put(v.Bucket.Connect(nil), name, loot[name])
						}
					}()
				}
				return send()
			})
			return id
		},
	} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Files, 0)
			id := backUpBoth(v)
			check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
			if !slices.Contains(v.IDs(), id) {
				t.Fatalf("keep rules have deleted %s, the only revision of its source, for that of another machine", id)
			}
		})
	}
}
