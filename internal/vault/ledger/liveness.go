package ledger

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// owner is sealed into a lease, so that a prune on the same machine need not wait
// for the lease of a killed process to lapse.
type owner struct {
	Machine string `json:"machine"`
	Process int    `json:"process"`
}

// thisMachine names the space in which this process's id means something.
// A wrong match is safe: the run whose lease is broken starts again.
func thisMachine() string {
	host, _ := os.Hostname()
	id, _ := os.ReadFile("/etc/machine-id")
	namespace, _ := os.Readlink("/proc/self/ns/pid")
	return strings.Join([]string{host, strings.TrimSpace(string(id)), namespace}, " ")
}

func (o owner) dead() bool {
	if o.Machine != thisMachine() || o.Process <= 0 {
		return false
	}
	process, err := os.FindProcess(o.Process)
	if err != nil {
		return !errors.Is(err, os.ErrPermission)
	}
	defer func() { _ = process.Release() }()
	return errors.Is(process.Signal(syscall.Signal(0)), os.ErrProcessDone)
}

// TakeLease takes a lease that names this process.
func (l *Ledger) TakeLease(ctx context.Context) (*Lease, error) {
	body, err := json.Marshal(owner{thisMachine(), os.Getpid()})
	if err != nil {
		return nil, err
	}
	return TakeLease(ctx, l.Backend, func(name string) []byte { return l.seal(name, body) })
}

// Now reads the store's clock, by writing an empty object and listing it.
func (l *Ledger) Now(ctx context.Context) (time.Time, error) {
	// If this machine sleeps in between, another takes the object for litter.
	for range 3 {
		if now, err := l.readClock(ctx); err != nil || !now.IsZero() {
			return now, err
		}
	}
	return time.Time{}, errors.New("the store does not list an object that was just written")
}

// awaitClock returns once the store gives dates that are later than t.
func (l *Ledger) awaitClock(ctx context.Context, t time.Time) error {
	for range 50 {
		if now, err := l.Now(ctx); err != nil || now.After(t) {
			return err
		}
		time.Sleep(200 * time.Millisecond)
	}
	return errors.New("the store's clock stands still")
}

func (l *Ledger) readClock(ctx context.Context) (now time.Time, err error) {
	name := object.ClockPrefix + NewID()
	if err := l.put(ctx, name, nil); err != nil {
		return now, err
	}
	spent := []string{name}
	clocks, err := objectio.List(ctx, l.Backend, object.ClockPrefix)
	if err != nil {
		return now, err
	}
	for _, o := range clocks {
		if o.Name == name {
			now = o.Modified
		}
	}
	for _, o := range clocks {
		if now.Sub(o.Modified) > LeaseLife {
			spent = append(spent, o.Name)
		}
	}
	_, err = objectio.Delete(ctx, l.Backend, spent)
	return now, err
}

// LiveLeases returns the leases of s whose runs may still be going. With breakDead it
// breaks the others, so that their owners will notice if they do wake up. Without it
// nothing is written, and this machine's clock stands in for the store's.
func (l *Ledger) LiveLeases(ctx context.Context, s *State, breakDead bool) (map[string]*LeaseInfo, error) {
	if breakDead {
		return l.liveAt(ctx, s, time.Time{}, true)
	}
	return l.liveAt(ctx, s, time.Now(), false)
}

// LiveBeside is LiveLeases for the holder of own, and leaves that out. It breaks none, so it goes by a time that the store's clock has surely reached.
func (l *Ledger) LiveBeside(ctx context.Context, s *State, own *Lease) (map[string]*LeaseInfo, error) {
	reached := time.Unix(0, 0)
	if info := s.Leases[own.id]; info != nil {
		reached = info.Renewed
	}
	live, err := l.liveAt(ctx, s, reached, false)
	delete(live, own.id)
	return live, err
}

// liveAt reads the store's clock if now is zero.
func (l *Ledger) liveAt(ctx context.Context, s *State, now time.Time, breakDead bool) (map[string]*LeaseInfo, error) {
	live := map[string]*LeaseInfo{}
	for _, id := range slices.Sorted(maps.Keys(s.Leases)) {
		info := s.Leases[id]
		var err error
		if now.IsZero() && !info.Ended {
			if now, err = l.Now(ctx); err != nil {
				return nil, err
			}
		}
		dead := info.Ended || now.Sub(info.Renewed) > LeaseLife
		if !dead {
			var o owner
			if err := l.getJSON(ctx, leaseName(id, firstSuffix), &o); err != nil && !objectio.IsDamage(err) {
				return nil, err
			}
			dead, info.Keyless = o.dead(), o == owner{}
		}
		if !dead {
			live[id] = info
		} else if breakDead {
			if err := l.breakLease(ctx, id, info); err != nil {
				return nil, err
			}
		}
	}
	return live, nil
}

// BreakLeases makes every run that s shows start again, unless it has committed.
func (l *Ledger) BreakLeases(ctx context.Context, s *State) error {
	for id, info := range s.Leases {
		if err := l.breakLease(ctx, id, info); err != nil {
			return err
		}
	}
	return nil
}

func (l *Ledger) breakLease(ctx context.Context, id string, info *LeaseInfo) error {
	if !info.Ended {
		if err := endLease(ctx, l.Backend, id, info.names); err != nil {
			return err
		}
		return l.Backend.Flush(ctx)
	}
	// The end marker goes last, or the lease would come back to life.
	end := leaseName(id, endSuffix)
	refused, err := objectio.Delete(ctx, l.Backend, slices.DeleteFunc(slices.Clone(info.names), func(name string) bool { return name == end }))
	if err == nil && len(refused) == 0 {
		_, err = objectio.Delete(ctx, l.Backend, []string{end})
	}
	return err
}
