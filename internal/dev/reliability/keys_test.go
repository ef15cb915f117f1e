package reliability_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/dev/faults"
	quire "github.com/quire-backup/quire/sync"
)

const rival = "being changed from somewhere else"

func TestRacesToCreate(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		races(t, 100, func() *world { return newWorld(t, layout) }, func(r *race) {
			r.vault.Impose(faults.Rules{NoDelete: r.IntN(3) == 0})
			for _, name := range []string{"a", "b", "c"}[r.IntN(2):] {
				r.enter(r.machine(name), backingUp(name, tiny))
			}
			r.run()
			r.wantKeysToHold()
			r.must("the next backups", r.machine("a").backUp("a", tiny), r.machine("b").backUp("b", tiny))
			r.wantSound("in the end")
		})
	})
}

func TestRacesToChangeKeys(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		races(t, 100, func() *world { return withOneBackup(t, layout) }, func(r *race) {
			changes := []func(*machine, string) error{(*machine).passwd, (*machine).rekey, (*machine).rekey}
			r.passphrases = []string{"a", "b", passphrase}
			r.vault.Impose(faults.Rules{NoDelete: r.IntN(3) == 0})
			for _, name := range []string{"a", "b"} {
				change := changes[r.IntN(len(changes))]
				r.enter(r.machine(name), func(m *machine) error { return change(m, name) }, backingUp(name, tiny))
			}
			r.enter(r.machine("c"), backingUp("c", tiny), backingUp("d", tiny))
			r.run()
			if r.wantKeysToHold(); len(r.failures) == 0 {
				wantRefused(r.world, passphrase)
			}
			for i, name := range []string{"a", "b"} {
				if strings.Contains(hint.Of(r.failures[fmt.Sprintf("machine %d, job 0", i)]), "did not take effect") {
					wantRefused(r.world, name)
				}
			}
			r.must("the next backups", r.machine("a").backUp("a", tiny), r.machine("b").backUp("b", tiny), r.machine("c").backUp("c", tiny))
			r.wantSound("in the end")
		})
	})
}

// A change that dies while it crosses another may leave a choice that only recover makes.
func TestARekeyKilledBesideAnother(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		races(t, 100, func() *world { return withOneBackup(t, layout) }, func(r *race) {
			rekey := func(m *machine) error { return m.rekey(passphrase) }
			r.enter(r.machine("a"), killedAt(8+r.IntN(8), rekey))
			r.enter(r.machine("b"), rekey, backingUp("b", tiny))
			r.enter(r.machine("c"), backingUp("c", tiny), backingUp("d", tiny))
			r.run()
			r.must("recover, and the next backup", r.machine("b").recover(), r.machine("c").backUp("c", tiny))
			r.wantSound("in the end")
		})
	})
}

// The rekey has read the old key file, sleeps through another rekey and a backup, and dies
// once it has written its record. That record is the newest, and must not win.
func TestRecoverKeepsTheKeysThatBackupsUse(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		w := withOneBackup(t, layout)
		b := w.machine("b")
		stale := w.vault.Clone(0)
		w.must("rekey and backup", b.rekey(passphrase), b.backUp("home", sources[5]))
		sleeper := w.stranger()
		sleeper.store = stale
		w.must("the other change", sleeper.rekey(passphrase), sleeper.rekey(passphrase))
		record := names(stale, under(".quire/keys/"))[0]
		w.vault.Set(record, stale.Objects()[record])
		if err := b.backUp("home", tiny); err == nil || !strings.Contains(hint.Of(err), "quire recover") {
			t.Errorf("a backup under keys that may yet be lost gave %v", err)
		}
		w.must("recover, and the next backup", b.recover(), b.backUp("home", tiny))
		w.wantSound("in the end")
	})
}

func withOneBackup(t *testing.T, layout string) *world {
	w := newWorld(t, layout)
	w.must("backup", w.machine("a").backUp("home", tiny))
	return w
}

// wantKeysToHold allows a job to fail because it met another, but no backup to be lost.
func (r *race) wantKeysToHold() {
	reasons := []string{rival, "have crossed", "was rekeyed", quire.ErrWrongPassphrase.Error()}
	// For a moment, a sleeper's key file may stand in the place of the one that overruled it.
	if strings.Count(strings.Join(r.schedule.Trace(), "\n"), "put .MASTER_KEY") > 2 {
		reasons = append(reasons, "its spare copy was used")
	}
	r.wantFailuresOnly(reasons...)
	r.must("after the race", r.stranger().checkPromises())
}

func wantRefused(w *world, old string) {
	m := w.stranger()
	opt := m.options()
	opt.Passphrase = old
	w.wantError("an old passphrase", errorOf(quire.Open(m.tuned(), m.backend(), opt)), quire.ErrWrongPassphrase)
}
