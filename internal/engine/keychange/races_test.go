package keychange_test

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// The tests of this file have a change of keys meet another job, a rollback or a recovery.

// elsewhere opens the vault on a machine that is new to it.
func elsewhere(v *enginetest.Vault, gate faults.Gate) *session.Vault {
	return check.Must(session.Open(v.Ctx, v.Bucket.Connect(gate), session.Options{Passphrase: enginetest.Passphrase}))
}

// rollKeysBack hides the key records, and puts earlier ones and their key file on top.
func rollKeysBack(v *enginetest.Vault, earlier map[string][]byte) {
	v.Hide(v.Names(object.KeyRecord)...)
	for name, data := range earlier {
		if kind := object.KindOf(name); kind == object.KeyFile || kind == object.KeyRecord {
			check.OK(v.Bucket.Connect(nil).Put(v.Ctx, name, data, backend.PutOptions{}))
		}
	}
}

func TestARekeyThatAcceptsARollbackKeepsEveryProof(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	id := v.BackUp(1)
	check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
	older := v.Bucket.Clone()
	for range 3 {
		check.OK(keychange.ChangePassphrase(v.Ctx, v.Vault, enginetest.Passphrase))
	}
	v.Bucket, v.Options.AcceptRollback = older, true
	v.Reopen(nil)
	check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
	v.Want(check.Must(keychange.Unproven(v.Ctx, v.Vault)), keychange.Doubts{})
	v.WantFiles(id, 1)
}

func TestStaleKeysDoNotPurgeNewerOnes(t *testing.T) {
	for name, change := range map[string]func(v *enginetest.Vault, earlier map[string][]byte){
		"an import": func(v *enginetest.Vault, earlier map[string][]byte) {
			v.Hide(v.Names(object.KeyFile, object.KeyRecord)...)
			check.Must(keychange.Import(v.Ctx, v.Bucket.Connect(nil), earlier[object.KeyFileName], v.Options))
		},
		"a new passphrase": func(v *enginetest.Vault, earlier map[string][]byte) {
			rollKeysBack(v, earlier)
			check.OK(keychange.ChangePassphrase(v.Ctx, elsewhere(v, nil), enginetest.Passphrase))
		},
	} {
		for _, signed := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				v := enginetest.New(t, keystore.Files, 0)
				if signed {
					check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
				}
				earlier := v.Bucket.Objects()
				check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
				id, sound := v.BackUp(1), v.Bucket.Now()
				change(v, earlier)
				recovered, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), sound, v.Options, false)
				check.OK(err)
				v.Vault = recovered
				v.WantFiles(id, 1)
			})
		}
	}
}

func TestKeepRulesSeeAPinThatFollowsARekey(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	id, _ := v.BackUp(1), v.BackUp(2)
	check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
	v.Reopen(enginetest.Before("put", object.Forgetting, func() {
		other := elsewhere(v, nil)
		check.Must(keychange.Rekey(v.Ctx, other, ""))
		check.Must(forget.SetPin(v.Ctx, other, id, true))
	}))
	_, _ = forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}) // It may ask to be run again.
	v.Reopen(nil)
	v.WantFiles(id, 1)
}

// A backup under the new keys would not obey a prune's record that the old ones signed after the rekey had looked.
func TestAPruneThatCrossesARekeyDeletesNothingThatABackupAdopts(t *testing.T) {
	for name, cross := range map[string]func(v *enginetest.Vault, pruneWith func(faults.Gate), backUp func()){
		"the rekey is over first": func(v *enginetest.Vault, pruneWith func(faults.Gate), backUp func()) {
			rekey := enginetest.Before("put", object.Condemnation, func() { check.Must(keychange.Rekey(v.Ctx, elsewhere(v, nil), "")) })
			adopt := enginetest.Before("delete", object.ContentPack, backUp)
			pruneWith(func(op faults.Op, send func() error) error { return rekey(op, func() error { return adopt(op, send) }) })
		},
		"the rekey is under way": func(v *enginetest.Vault, pruneWith func(faults.Gate), backUp func()) {
			asleep, woken, ended := make(chan struct{}), make(chan struct{}), make(chan struct{})
			check.Must(keychange.Rekey(v.Ctx, elsewhere(v, enginetest.Before("put", object.Roll, func() {
				go func() {
					defer close(ended)
					pruneWith(enginetest.Before("delete", object.ContentPack, func() { close(asleep); <-woken }))
				}()
				select {
				case <-asleep:
				case <-ended:
				}
			})), ""))
			backUp()
			close(woken)
			<-ended
		},
	} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Packs, 0)
			check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
			v.BackUp(1)
			v.BackUp(2)
			check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
			backUp := sync.OnceValue(func() string { v.Reopen(nil); return v.BackUp(1, 2) })
			cross(v, func(gate faults.Gate) {
				_, _ = prune.Run(v.Ctx, elsewhere(v, gate), prune.Options{}) // It may ask to be run again.
			}, func() { backUp() })
			v.WantFiles(backUp(), 1, 2)
		})
	}
}

func TestWhatARecoveryHasSetAsideStaysProvenAfterARekey(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
	intrusion := v.Bucket.Now()
	id, undo := v.BackUp(1), v.Bucket.Now()
	v.Bucket.Pass(time.Second)
	recovered, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), intrusion, v.Options, false)
	check.OK(err)
	check.Must(keychange.Rekey(v.Ctx, recovered, ""))
	v.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), undo, v.Options))
	v.WantFiles(id, 1)
}

func TestAWriteOnlyKeysRevisionThatWasSetAsideStaysProvenOnceThatKeyIsRetired(t *testing.T) {
	for name, retire := range map[string]func(v *enginetest.Vault){
		"rekey":  func(v *enginetest.Vault) { check.Must(keychange.Rekey(v.Ctx, v.Vault, "", "the server's")) },
		"remove": func(v *enginetest.Vault) { check.OK(keychange.Remove(v.Ctx, v.Vault, "server")) },
	} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Packs, 0)
			check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
			intrusion, server := v.Bucket.Now(), *v
			server.Options.Passphrase, server.Options.StateDir = "the server's", ""
			server.Reopen(nil)
			id, undo := server.BackUp(1), v.Bucket.Now()
			recovered, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), intrusion, v.Options, false)
			check.OK(err)
			v.Vault = recovered
			retire(v)
			v.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), undo, v.Options))
			v.WantFiles(id, 1)
		})
	}
}

func TestARekeyThatSleepsThroughARecoveryLeavesAllProven(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
	kept, other := v.BackUp(1), *v
	other.Options.StateDir = ""
	other.Reopen(nil)
	var betweenRolls, undo time.Time
	var late string
	v.Reopen(func(op faults.Op, do func() error) error {
		switch name := object.Parse(op.Name); {
		case op.Kind != "put" || late != "":
		case name.Kind == object.Roll && name.Word == string(trust.Log):
			betweenRolls = v.Bucket.Now()
			v.Bucket.Pass(time.Second)
		case name.Kind == object.KeyRecord:
			late = other.BackUp(2)
			undo = v.Bucket.Now()
			v.Bucket.Pass(time.Second)
			_, _, err := rewind.Recover(v.Ctx, v.Bucket.Connect(nil), betweenRolls, other.Options, false)
			check.OK(err)
		}
		return do()
	})
	check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
	other.Reopen(nil)
	other.WantFiles(kept, 1)
	other.Vault = check.Must(rewind.Open(v.Ctx, v.Bucket.Connect(nil), undo, other.Options))
	other.WantFiles(late, 2)
}

func TestARekeyProvesAMarkerThatIsHiddenFromItsSecondListing(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	v.Intruder()
	first, _ := v.BackUp(1), v.BackUp(2)
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: []string{first}}))
	marker, leased := v.Names(object.Forgetting)[0], new(atomic.Bool)
	v.Reopen(func(op faults.Op, send func() error) error {
		if op.Kind == "list" && op.Name == object.LogPrefix && leased.Swap(false) {
			v.Hide(marker)
			defer check.Put(v.Bucket.Connect(nil), marker, nil)
		} else if op.Kind == "put" && object.KindOf(op.Name) == object.Lease {
			leased.Store(true)
		}
		return send()
	})
	check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
	v.Want(check.Must(keychange.Unproven(v.Ctx, v.Vault)), keychange.Doubts{})
}
