package rewind_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/replay"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/retain"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/object"
)

// A lock has kept the key file of that time, and the later one is overwritten.
func TestARecoveryToOlderKeysKeepsTheRewriteThatLaterKeysHaveSealed(t *testing.T) {
	for name, signed := range map[string]bool{"signed": true, "unsigned": false} {
		t.Run(name, func(t *testing.T) {
			enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
				next, kept := enginetest.Passphrase, []string(nil)
				if signed {
					check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
					next, kept = "a new one", []string{"the server's"}
				}
				v.BackUp(1)
				check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: 48 * time.Hour}))
				v.BackUp(2, 9)
				then := v.Bucket.Now()
				v.Bucket.Pass(time.Hour)
				check.Must(keychange.Rekey(v.Ctx, v.Vault, next, kept...))
				check.Must(replay.Rewrite(v.Ctx, v.Vault, replay.RewriteOptions{Exclude: []string{"9"}}))
				id := v.IDs()[1]
				v.WantFiles(id, 2)
				v.Bucket.Pass(time.Hour)
				check.Put(v.Bucket.Connect(nil), object.KeyFileName, []byte("junk"))

				v.Options.Passphrase = next
				v.Options.Passphrase = next
				check.OK(recoverTo(v, then, nil))
				v.Reopen(nil)
				v.Bucket.Pass(tamper.Grace)
				check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
				v.WantFiles(id, 2)
			})
		})
	}
}

func TestARecoveryToOlderKeysKeepsThePinThatLaterKeysHaveMade(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
		id, _ := v.BackUp(1), v.BackUp(2)
		check.Must(retain.Run(v.Ctx, v.Vault, retain.Options{For: 48 * time.Hour}))
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)
		check.Must(keychange.Rekey(v.Ctx, v.Vault, "a new one", "the server's"))
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
		check.Put(v.Bucket.Connect(nil), object.KeyFileName, []byte("junk"))

		v.WantUnchanged(func() { v.WantRemedy(recoverTo(v, then, nil), report.LaterPassphraseOrAccept) })
		v.Options.Passphrase = "a new one"
		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)
		v.Bucket.Pass(72 * time.Hour)
		if keepLast(v); !slices.Contains(v.IDs(), id) {
			v.T.Fatalf("keep rules have forgotten the pinned revision %s; the warnings were %v", id, v.Warnings)
		}
	})
}
