package reliability_test

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/b2server"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	quire "github.com/quire-backup/quire/sync"
)

const day, season = 24 * time.Hour, 90 * 24 * time.Hour

// onLockable runs test in a bucket that has Object Lock and no default retention.
func onLockable(t *testing.T, test func(w *world, server *b2server.Server)) {
	eachLayoutAndParity(t, func(t *testing.T, layout string) {
		server := b2server.Start(t, b2server.Options{Lockable: true})
		w := b2Cloud(server).newWorld(t, layout, server.Endpoint, "v")
		w.locks = true
		test(w, server)
	})
}

func (m *machine) lock(opt quire.LockOptions) (quire.LockResult, error) {
	opt.For = season
	return with(m, func(v *quire.Vault) (quire.LockResult, error) { return v.Lock(m.ctx, opt) })
}

func (m *machine) wantExtended(what string, opt quire.LockOptions, want func(quire.LockResult) bool) {
	m.t.Helper()
	if result, err := m.lock(opt); err != nil || !want(result) {
		m.fatalf("%s: lock gave %+v, %v", what, result, err)
	}
}

func all(r quire.LockResult) bool  { return r.Extended == r.Objects && r.Objects > 0 }
func some(r quire.LockResult) bool { return r.Extended > 0 && r.Extended < r.Objects }
func none(r quire.LockResult) bool { return r.Extended == 0 }

// wantProtected checks for how many days, to the nearest, the newest revision is.
func (m *machine) wantProtected(days int) {
	m.t.Helper()
	until, known, err := check.Must(m.openBy(quire.Open)).LockedUntil(m.ctx)
	if left := max(time.Until(until), 0).Round(day); err != nil || !known || left != time.Duration(days)*day {
		m.fatalf("the newest revision is protected until %v (%v, %v), want %d days", until, known, err, days)
	}
}

// deleteUnlocked does all the harm that credentials which may delete can do.
func (w *world) deleteUnlocked() {
	_ = w.remote.Sweep(w.t.Context(), "", func(backend.Leftover) bool { return true }) // Much is refused.
	sizes, _ := w.listed()
	_ = w.remote.Delete(w.t.Context(), slices.Collect(maps.Keys(sizes))...)
}

func TestWhatIsLockedIsAllThatIsNeeded(t *testing.T) {
	onLockable(t, func(w *world, _ *b2server.Server) {
		a := w.machine("a")
		w.must("backup", a.backUp("home", tiny))
		w.must("pin", errorOf(with(a, func(v *quire.Vault) (quire.Revision, error) {
			return v.Pin(a.ctx, slices.Collect(maps.Keys(w.promised))[0])
		})))
		w.must("backups", a.backUp("home", sources[0]), a.backUp("home", sources[1]), a.forget(), a.prune())
		garbage := ".quire/index/00/" + strings.Repeat("0", 32)
		w.must("adding garbage", w.remote.Put(a.ctx, garbage, []byte("garbage"), backend.PutOptions{}))
		a.wantExtended("a dry run", quire.LockOptions{DryRun: true}, all)
		a.wantProtected(0)
		live := w.remote
		w.stopUntilDone(func(b backend.Backend) error {
			w.remote = b
			defer func() { w.remote = live }()
			return errorOf(a.lock(quire.LockOptions{}))
		}, func() {})
		a.wantProtected(90)
		w.deleteUnlocked()
		if sizes, _ := w.listed(); sizes[garbage] > 0 {
			w.fatalf("garbage was locked")
		}
		w.wantWhole("with nothing but what was locked")
		w.warnings = nil
		w.must("forget", a.forget())
		if len(w.warnings) > 0 {
			w.fatalf("the pin is gone: %q", w.warnings)
		}
	})
}

func TestOnlyLocksNearTheirEndAreTouchedAndGarbageRunsOut(t *testing.T) {
	onLockable(t, func(w *world, server *b2server.Server) {
		a := w.machine("a")
		w.must("backup", a.backUp("home", sources[0]))
		a.wantExtended("at first", quire.LockOptions{}, func(r quire.LockResult) bool { return all(r) && !r.Compliance })
		server.Age(40 * day)
		a.wantExtended("with 50 days left", quire.LockOptions{}, none)
		w.must("backup", a.backUp("home", sources[1]))
		a.wantProtected(0)
		a.wantExtended("after a backup", quire.LockOptions{}, some)
		a.wantProtected(50)

		w.must("forget", a.forget())
		server.Age(10 * day)
		a.wantExtended("with 40 days left", quire.LockOptions{}, some)
		server.Age(41 * day)
		// The old revision can go now, but not the packs that it shared, which are rewritten beside themselves.
		w.must("upkeep", a.forget(), a.prune())
		if a.wantExtended("after a prune", quire.LockOptions{}, some); len(w.released) != 1 {
			w.fatalf("the forgotten revision was locked again")
		}
		server.Age(50 * day)
		a.wantExtended("later", quire.LockOptions{}, func(quire.LockResult) bool { return true })
		if result, err := a.pruned(); err != nil || result.ObjectsLocked > 0 {
			w.fatalf("garbage is still locked: %+v, %v", result, err)
		}
		w.wantWhole("in the end")
	})
}

func TestTheRightfulVersionGetsTheLock(t *testing.T) {
	eachCloud(t, true, func(t *testing.T, layout string, c cloud) {
		w := c.newWorld(t, layout, c.endpoint, "v")
		a := w.machine("a")
		w.must("backup", a.backUp("home", sources[5]))
		rightful := w.versions()
		w.moment()
		w.vandalize(func(name string) bool { return !strings.HasPrefix(name, ".quire/keys/") })
		result, err := w.stranger().lock(quire.LockOptions{})
		if w.wantError("lock", err, quire.ErrDamaged); !result.Compliance {
			w.fatalf("the bucket's default mode was not taken")
		}
		locker, _ := backend.As[bucket.Locker](w.remote)
		for _, v := range w.versions() {
			if v.Marker {
				continue
			}
			if v.Lock == nil {
				v.Lock = new(check.Must(locker.LockOf(a.ctx, v)))
			}
			want := slices.ContainsFunc(rightful, func(o bucket.Version) bool { return o.Name == v.Name && o.ID == v.ID }) &&
				v.Name != ".quire/reserve" && !strings.Contains(v.Name, "/lease-")
			if locked := time.Until(v.Lock.Until) > season-day; locked != want {
				w.fatalf("version %s of %s is locked until %v", v.ID, v.Name, v.Lock.Until)
			}
		}
	})
}

func TestComplianceModeTakesAFlag(t *testing.T) {
	server := b2server.Start(t, b2server.Options{Lockable: true})
	w := b2Cloud(server).newWorld(t, quire.Files, server.Endpoint, "v")
	a := w.machine("a")
	w.must("backup", a.backUp("home", tiny))
	a.wantExtended("with the flag", quire.LockOptions{Compliance: true}, all)
	server.Age(80 * day)
	if result, err := a.lock(quire.LockOptions{}); err == nil || result.Extended > 0 {
		w.fatalf("without the flag, lock gave %+v, %v", result, err)
	}
	a.wantProtected(10)
	a.wantExtended("with it again", quire.LockOptions{Compliance: true}, all)
	a.wantProtected(90)
}
