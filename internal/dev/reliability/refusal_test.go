package reliability_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/faults"
	quire "github.com/quire-backup/quire/sync"
)

func TestAFullStoreCanBeFreed(t *testing.T) {
	eachLayoutAndParity(t, func(t *testing.T, layout string) {
		w, count := withHistory(t, layout), 0
		for room, full := int64(0), true; full; room, count = room+max(3000/int64(trials(20)), 1), count+1 {
			w.fork(*firstSeed, func(w *world) {
				w.story = func() string { return fmt.Sprintf("with room for %d bytes", room) }
				w.vault.Impose(faults.Rules{Capacity: w.vault.Size() + room})
				a := w.machine("a")
				err := a.backUp("home", sources[4])
				if full = err != nil; !full {
					return
				}
				w.wantError("backup", err, backend.ErrFull)
				w.wantSound("on a full store")
				before := w.vault.Size()
				if w.must("freeing it", a.forget(), a.prune()); w.vault.Size() > before-5000 || w.vault.Objects()[".quire/reserve"] == nil {
					w.fatalf("%d bytes of %d are left, with a reserve of %d", w.vault.Size(), before, len(w.vault.Objects()[".quire/reserve"]))
				}
				w.must("the next backup", a.backUp("home", sources[4]))
				w.wantSound("in the end")
			})
		}
		tried.add(count, "sizes of a full store")
	})
}

func TestAnUploadInPartsIsSweptOnceItsRunIsDead(t *testing.T) {
	t.Parallel()
	w := withGarbage(t, quire.Files)
	w.wantTidy(w.machine("a"))
	before, dead := w.vault.Size(), false
	err := w.machine("a").through(func(op faults.Op, do func() error) error {
		w.mu.Lock()
		defer w.mu.Unlock()
		if dead = dead || op.Kind == "commit"; dead {
			return faults.ErrInjected
		}
		return do()
	}).backUp("home", large)
	w.wantError("backup", err, faults.ErrInjected)
	if w.must("prune", w.stranger().prune()); w.vault.Size() < before+backend.MaxPut {
		t.Error("the upload was removed while its lease was live")
	}
	if w.wantTidy(w.stranger()); w.vault.Size() != before {
		t.Errorf("the vault holds %d bytes, and held %d", w.vault.Size(), before)
	}
}

func TestCredentialsThatCannotDelete(t *testing.T) {
	eachLayoutAndParity(t, func(t *testing.T, layout string) {
		w := newWorld(t, layout)
		w.vault.Impose(faults.Rules{NoDelete: true})
		a := w.machine("a")
		w.must("backups", a.backUp("home", sources[0]), a.backUp("home", sources[1]), w.machine("b").backUp("home", sources[5]))
		if len(w.warnings) > 0 {
			t.Errorf("the backups warned: %q", w.warnings)
		}
		w.wantError("forget", a.forget(), backend.ErrDenied)
		w.must("passwd", a.passwd("another"))
		w.wantWarning("an old passphrase still opens them")
		wantRefused(w, passphrase)
		w.wantSound("after the refusals")

		w.vault.Impose(faults.Rules{})
		w.must("forget", a.forget())
		w.vault.Impose(faults.Rules{NoDelete: true})
		w.wantError("prune", a.prune(), backend.ErrDenied)
		w.must("a backup of what the prune has condemned", a.backUp("work", sources[0]))

		// The leases that could not be deleted are over, so nothing has to wait for them.
		w.vault.Impose(faults.Rules{})
		result, err := a.pruned()
		if w.must("a prune that may delete", err); result.BytesWaiting > 0 || result.BytesFreed == 0 {
			t.Errorf("it gave %+v", result)
		}
		if keys := names(w.vault, under(".quire/keys/")); len(keys) != 1 {
			t.Errorf("it left the key records %q", keys)
		}
		w.wantTidy(a)
		w.wantSound("in the end")
	})
}

func TestLockedObjects(t *testing.T) {
	eachLayoutAndParity(t, func(t *testing.T, layout string) {
		const day = 24 * time.Hour
		w := newWorld(t, layout)
		w.vault.Impose(faults.Rules{Lock: 3 * day})
		w.locks = true
		a := w.machine("a")
		sizes := map[int]int64{}
		for i := range 5 * len(sources) {
			w.story = func() string { return fmt.Sprint("on day ", i) }
			w.must("the daily jobs", a.backUp("home", sources[i%len(sources)]), a.forget(), a.prune())
			w.wantSound("after them")
			w.vault.Pass(day)
			sizes[i] = w.vault.Size()
		}
		w.wantWarning("until the store's lock runs out")
		if early, late := sizes[2*len(sources)], sizes[4*len(sources)]; late > early+early/10 {
			t.Errorf("the vault keeps growing: %v", sizes)
		}
		w.must("passwd, twice in a day", a.passwd("another"), a.passwd("a third"))
		w.wantWarning("an old passphrase still opens them")
		w.vault.Pass(3 * day)
		w.must("forget", a.forget())
		w.wantTidy(a)
		w.wantSound("once the locks have run out")
	})
}

func TestARollbackIsReportedBeforeAnythingIsWritten(t *testing.T) {
	changes := map[string]job{"backup": backingUp("home", sources[2]), "rekey": func(m *machine) error { return m.rekey(passphrase) }}
	eachLayoutAndParity(t, func(t *testing.T, layout string) {
		for name, change := range changes {
			w := withHistory(t, layout)
			older := w.vault.Clone(0)
			w.must(name, change(w.machine("a")))
			w.vault, w.story = older, func() string { return "with a " + name + " undone" }
			watched := w.machine("a").through(func(op faults.Op, do func() error) error {
				if op.Changes() {
					return errors.New("the vault was written to")
				}
				return do()
			})
			for _, job := range []job{backingUp("work", sources[4]), (*machine).forget, (*machine).prune, changes["rekey"]} {
				w.wantError("a job that writes", job(watched), quire.ErrRolledBack)
			}
			w.must("a restore", watched.checkFolder("work"))
			w.wantWarning("rolled back")

			opt := watched.options()
			opt.AcceptRollback = true
			v, err := quire.Open(watched.tuned(), older.Connect(nil), opt)
			w.must("opening it", err)
			w.must("accepting it", errorOf(v.Prune(t.Context(), quire.PruneOptions{})), w.machine("a").backUp("home", sources[4]))
		}
	})
}
