// Package watch backs sources up as they change. The system's events say where to look, and
// are only a hint: whenever they may have missed something, and every hour, all is scanned.
package watch

import (
	"cmp"
	"context"
	"errors"
	"runtime/debug"
	gosync "sync"
	"time"

	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/app/terminal"
	"github.com/quire-backup/quire/sync"
)

const (
	// DefaultSettle is how long a source must be still before it is backed up.
	DefaultSettle = time.Minute
	// patience is how many times as long constant change can put a backup off. A source that gives
	// no events is scanned that often, and a backup that keeps failing is tried again that often.
	patience = 10

	rescanEvery = time.Hour
	tickEvery   = time.Minute
	// leastSleep is how far the two clocks must part to show that the machine has slept.
	leastSleep = 5 * time.Second
)

// Guide is that of a backupplan.Request.
type Guide = func(source string, opt *sync.BackupOptions) func(sync.BackupResult, error)

// Watcher keeps some vaults up to date with some sources.
type Watcher struct {
	Sources, Vaults []string
	Settle          time.Duration
	// Ignore has paths in which no change starts a backup, because each backup changes them.
	Ignore []string
	// Backup stores in one vault the sources that guide does not pass over.
	Backup func(ctx context.Context, vault string, guide Guide) error
	// Tick, if set, is called between backups about once a minute. An error ends the watch.
	Tick func(context.Context) error
	// Warn is told once of each reason why a source gives no events.
	Warn func(error)

	// These stand in, in a test, for the usual periods, the wall clock and the system's events.
	rescanEvery, tickEvery time.Duration
	wall                   func() time.Time
	listen                 listenFunc

	mu      gosync.Mutex
	sources map[string]*source
	// first and last are when the changes came that no backup has yet set out to store.
	first, last time.Time
	wake        chan struct{}
}

// Run watches until ctx ends, or a backup fails in a way that waiting cannot mend.
func (w *Watcher) Run(ctx context.Context) error {
	w.start()
	for _, s := range w.sources {
		defer s.events.Close()
	}
	ticker := time.NewTicker(w.tickEvery)
	defer ticker.Stop()
	// The wall clock goes on while the machine sleeps, and the monotonic one does not.
	awake, wall := time.Now(), w.wall()
	retry, pause := awake, time.Duration(0)
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-w.wake:
		case <-ticker.C:
			if slept := w.wall().Sub(wall) - time.Since(awake); slept.Abs() > leastSleep {
				w.changeAll()
			}
			for _, s := range w.sources {
				if s.isElsewhere() {
					s.changed("", false)
				}
			}
			if awake, wall = time.Now(), w.wall(); w.Tick != nil {
				if err := w.Tick(ctx); err != nil {
					return err
				}
			}
		case <-time.After(time.Until(w.due(retry))):
			if time.Now().Before(w.due(retry)) { // More has changed meanwhile.
				continue
			}
			failed, absent, err := w.round(ctx)
			if err != nil {
				return err
			}
			// To look for a vault that is not there costs next to nothing.
			if pause, retry = min(max(2*pause, w.Settle), patience*w.Settle), (time.Time{}); !failed {
				pause = 0
			} else if absent {
				pause = w.Settle
			}
			if failed {
				retry = time.Now().Add(pause)
			}
		}
	}
}

func (w *Watcher) start() {
	w.Settle = cmp.Or(w.Settle, DefaultSettle)
	w.rescanEvery, w.tickEvery = cmp.Or(w.rescanEvery, max(rescanEvery, patience*w.Settle)), cmp.Or(w.tickEvery, tickEvery)
	if w.wall == nil {
		w.wall = func() time.Time { return time.Now().Round(0) }
	}
	if w.listen == nil {
		w.listen = listen
	}
	w.sources, w.wake = map[string]*source{}, make(chan struct{}, 1)
	for _, path := range w.Sources {
		if w.sources[path] == nil {
			w.sources[path] = w.newSource(path)
		}
	}
}

// due is when the next backup is to start. Retry is zero unless the last one failed.
func (w *Watcher) due(retry time.Time) time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	next := retry
	if len(w.sources) == 0 {
		return time.Now().Add(w.rescanEvery)
	}
	sooner := func(t time.Time) {
		if next.IsZero() || t.Before(next) {
			next = t
		}
	}
	for _, s := range w.sources {
		sooner(s.rescanAt())
	}
	if !w.first.IsZero() {
		sooner(w.last.Add(w.Settle))
		sooner(w.first.Add(patience * w.Settle))
	}
	return next
}

// round backs up to each vault what it lacks. Absent says that all that failed was to find a vault.
func (w *Watcher) round(ctx context.Context) (failed, absent bool, _ error) {
	defer debug.FreeOSMemory()
	w.mu.Lock()
	w.first = time.Time{}
	for _, s := range w.sources {
		if !time.Now().Before(s.rescanAt()) {
			s.doubtAll()
		}
	}
	w.mu.Unlock()
	absent = true
	for _, vault := range w.Vaults {
		if !w.lacks(vault) {
			continue
		}
		err := w.Backup(ctx, vault, func(path string, opt *sync.BackupOptions) func(sync.BackupResult, error) {
			return w.sources[path].guide(vault, opt)
		})
		switch {
		case ctx.Err() != nil:
			return false, false, context.Cause(ctx)
		case isLasting(err):
			return false, false, err
		case !succeeded(err):
			failed, absent = true, absent && errors.Is(err, sync.ErrNoVault)
		}
	}
	return failed, absent, nil
}

func succeeded(err error) bool { return err == nil || errors.Is(err, sync.ErrIncomplete) }

func isLasting(err error) bool {
	code := outcome.Code(err)
	return code == outcome.Usage || code == outcome.WrongPassphrase || errors.Is(err, terminal.ErrAbsent)
}

func (w *Watcher) lacks(vault string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, s := range w.sources {
		if s.pending[vault].any() {
			return true
		}
	}
	return false
}

// changeAll is for a time in which events may have been lost.
func (w *Watcher) changeAll() {
	for _, s := range w.sources {
		s.changed("", false)
	}
}

// stir notes that something has changed just now. The caller holds the lock.
func (w *Watcher) stir() {
	if w.last = time.Now(); w.first.IsZero() {
		w.first = w.last
		select {
		case w.wake <- struct{}{}:
		default:
		}
	}
}
