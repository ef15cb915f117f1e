package reliability_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/faults"
	quire "github.com/quire-backup/quire/sync"
)

// wantNoWrongByte restores the latest revisions. Files may be lacking only with ErrDamaged.
func (w *world) wantNoWrongByte(want map[string][]byte) {
	w.t.Helper()
	files, err := w.stranger().restore(quire.RestoreOptions{})
	for path, data := range files {
		if right, ok := want[path]; err == nil && !ok || ok && !bytes.Equal(data, right) {
			w.fatalf("%s was restored wrong, with the error %v", path, err)
		}
	}
	if err != nil || len(files) != len(want) {
		w.wantError(fmt.Sprintf("a restore of %d files out of %d", len(files), len(want)), err, quire.ErrDamaged)
	}
}

// withEveryRecord is a tiny vault with each kind of object that a restore may need.
func withEveryRecord(t *testing.T, layout string) *world {
	w := newWorld(t, layout)
	a := w.machine("a")
	w.must("backup", a.backUp("home", tiny))
	if layout == quire.Files {
		w.vault.Set(names(w.vault, isContents)[0], nil)
		w.must("repair", a.repair(quire.RepairOptions{}))
	}
	w.wantSound("before any damage")
	return w
}

func TestAFlippedBitInEveryByte(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		w, count := withEveryRecord(t, layout), 0
		for name, data := range w.vault.Objects() {
			stride := 1 + len(data)>>15*4099 // Only the reserve, which has no fields, is that large.
			if testing.Short() {
				stride *= 29
			} else if layout == quire.Packs && *long == 1 && !isContents(name) {
				stride *= 5 // The other layout has these too.
			}
			for i := 0; i < len(data); i += stride {
				for round := range min(trials(1), 8) {
					flipped, bit := slices.Clone(data), (i+round)%8
					flipped[i] ^= 1 << bit
					w.story = func() string {
						return fmt.Sprintf("with bit %d of byte %d of %d flipped in %s", bit, i, len(data), name)
					}
					w.vault.Set(name, flipped)
					w.wantNoWrongByte(tiny.in("home"))
					w.wantError("verify", w.stranger().verify(), quire.ErrDamaged)
					count++
				}
			}
			w.vault.Set(name, data)
		}
		tried.add(count, "flipped bits")
	})
}

// harms return what an object becomes; nil is nothing. Other is another of the same kind.
var harms = map[string]func(data, other []byte) []byte{
	"missing":           func(_, _ []byte) []byte { return nil },
	"emptied":           func(_, _ []byte) []byte { return []byte{} },
	"a byte short":      func(data, _ []byte) []byte { return data[:len(data)-1] },
	"halved":            func(data, _ []byte) []byte { return data[:len(data)/2] },
	"a byte longer":     func(data, _ []byte) []byte { return append(slices.Clip(data), 0) },
	"zeroed":            func(data, _ []byte) []byte { return make([]byte, len(data)) },
	"flipped":           func(data, _ []byte) []byte { return check.Flip(data, len(data)/3) },
	"swapped for other": func(_, other []byte) []byte { return other },
}

// eachHarm runs trial in a copy of w for each object that has contents, and each harm to it.
func (w *world) eachHarm(trial func(w *world, name string)) {
	objects, count := w.vault.Objects(), 0
	all := names(w.vault, func(name string) bool { return len(objects[name]) > 0 && name != ".quire/reserve" })
	for i, name := range all {
		for j, how := range slices.Sorted(maps.Keys(harms)) {
			harmed := harms[how](objects[name], objects[all[(i+1)%len(all)]])
			if bytes.Equal(harmed, objects[name]) || testing.Short() && (i+j)%len(harms) > 0 {
				continue
			}
			count++
			w.fork(*firstSeed, func(w *world) {
				w.story = func() string { return fmt.Sprintf("with %s %s", name, how) }
				w.vault.Set(name, harmed)
				trial(w, name)
			})
		}
	}
	tried.add(count, "damaged objects")
}

func latest() map[string][]byte {
	want := sources[1].in("home")
	maps.Copy(want, sources[5].in("work"))
	return want
}

func TestDamageIsNoticedAndRepairedFromACopy(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		w := withHistory(t, layout)
		w.must("copy", w.machine("a").copy())
		w.eachHarm(func(w *world, _ string) {
			w.wantNoWrongByte(latest())
			w.wantError("verify", w.stranger().verify(), quire.ErrDamaged)
			w.must("repair", w.stranger().repairFromMirror())
			w.wantTidy(w.stranger())
			w.wantSound("after a repair and a prune")
		})
	})
}

// An object may only seem damaged: a bad cable, or a mistake that is put right later.
func TestAPruneNeverAddsToDamage(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		w := withGarbage(t, layout)
		sound := w.vault.Objects()
		w.eachHarm(func(w *world, name string) {
			if err := w.stranger().prune(); err != nil {
				w.wantError("prune", err, quire.ErrDamaged)
			}
			w.vault.Set(name, sound[name])
			w.must("with the object put back", w.stranger().checkPromises())
		})
	})
}

func TestTheNextBackupStoresAgainWhatIsKnownToBeDamaged(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		withHistory(t, layout).eachHarm(func(w *world, name string) {
			if name == ".MASTER_KEY" || strings.HasPrefix(name, ".quire/keys/") {
				w.must("recover", w.stranger().recover())
			} else {
				w.wantError("verify", w.stranger().verifyBy(quire.VerifyOptions{Data: 1, Record: true}), quire.ErrDamaged)
			}
			clear(w.promised)
			w.must("the next backups", w.machine("a").backUp("home", sources[1]), w.machine("b").backUp("work", sources[5]))
			w.must("reading them", w.stranger().checkPromises())
		})
	})
}

// Leases and the records of prunes and of damage hold no data. Whatever becomes of them, work goes on.
func TestDamagedBookkeepingLocksNobodyOut(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		w := withGarbage(t, layout)
		w.must("a prune beside a dead backup", w.deadBackup(), w.machine("c").prune())
		for _, name := range names(w.vault, isContents) {
			w.vault.Set(name, check.Flip(w.vault.Objects()[name], 100))
		}
		w.wantError("verify", w.stranger().verifyBy(quire.VerifyOptions{Data: 1, Record: true}), quire.ErrDamaged)
		for _, name := range names(w.vault, isContents) {
			w.vault.Set(name, check.Flip(w.vault.Objects()[name], 100))
		}
		objects, count := w.vault.Objects(), 0
		for _, kind := range []string{"lease-", "condemn-", "damage-"} {
			records := names(w.vault, under(".quire/log/"+kind))
			if len(records) == 0 {
				t.Fatalf("there is no %s record to damage", kind)
			}
			for _, name := range records {
				for how, harm := range harms {
					count++
					w.fork(*firstSeed, func(w *world) {
						w.story = func() string { return fmt.Sprintf("with %s %s", name, how) }
						w.vault.Set(name, harm(objects[name], objects[".MASTER_KEY"]))
						a := w.machine("a")
						w.must("the next runs", a.backUp("home", sources[2]), a.prune(), a.checkPromises(), a.repair(quire.RepairOptions{}))
						w.wantTidy(a)
						w.wantSound("in the end")
					})
				}
			}
		}
		tried.add(count, "damaged objects")
	})
}

// deadBackup leaves a lease, and nothing else.
func (w *world) deadBackup() error {
	dead := false
	m := w.machine("b").through(func(op faults.Op, do func() error) error {
		w.mu.Lock()
		defer w.mu.Unlock()
		if dead {
			return faults.ErrInjected
		}
		dead = op.Kind == "put"
		return do()
	})
	if err := m.backUp("work", sources[4]); !errors.Is(err, faults.ErrInjected) {
		return fmt.Errorf("the backup did not die: %w", err)
	}
	return nil
}

func TestARuinedCacheCostsOnlyTime(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		w := withHistory(t, layout)
		for how, harm := range harms {
			w.fork(*firstSeed, func(w *world) {
				a := w.machine("a")
				w.story = func() string { return "with every file of the cache " + how }
				ruin := func() { ruinFiles(a.options().CacheDir, harm) }
				ruin()
				stored := names(w.vault, under(""))
				if w.must("backup", a.backUp("home", sources[1])); !slices.Equal(names(w.vault, under("")), stored) {
					w.fatalf("a backup of an unchanged folder wrote to the vault")
				}
				for _, job := range []job{backingUp("home", sources[2]), (*machine).checkPromises, (*machine).forget, (*machine).prune} {
					ruin()
					w.must("a job", job(a))
				}
				w.wantSound("in the end")
			})
		}
	})
}

func ruinFiles(dir string, harm func(data, other []byte) []byte) {
	other := []byte("another file")
	check.OK(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data := check.Must(os.ReadFile(path))
		if len(data) == 0 {
			return nil
		}
		harmed := harm(data, other)
		if other = data; harmed == nil {
			return os.Remove(path)
		}
		return os.WriteFile(path, harmed, 0o600)
	}))
}
