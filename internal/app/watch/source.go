package watch

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/sync"
)

// mostPaths is where looking at each changed path stops being cheaper than a scan.
const mostPaths = 20_000

// events is the system's word on one source. Paths are relative to it.
type events interface {
	// Enter asks for the events of a directory, and says why there may be none.
	Enter(dir string) error
	// Sweep stops the events of the directories that have not been entered since the last Sweep.
	Sweep()
	Close()
}

// listenFunc starts the events of a source. It tells changed of each path, and of "" if it cannot say where.
type listenFunc func(root string, changed changedFunc) events

// changedFunc is told of a change. InPlace is true if the path still leads to the same node.
type changedFunc func(path string, inPlace bool)

// deaf is the events of a source that has none, and why.
type deaf struct{ why error }

func (d deaf) Enter(string) error { return d.why }
func (deaf) Sweep()               {}
func (deaf) Close()               {}

// backlog is what has changed in a source since a revision in one vault.
type backlog struct {
	// since is "" if all of the source is to be scanned.
	since string
	paths map[string]bool
	// matters is false while none of the paths is worth a backup of its own.
	matters bool
}

func (b *backlog) any() bool { return b.since == "" || b.matters }

// source is one that is watched. The watcher's lock guards all of it that events touch.
type source struct {
	*Watcher
	path   string
	events events
	// A change in ignored, or within a file of leftOut, is noted but starts no backup.
	ignored []string
	leftOut quiet
	// root is what the path led to at the start of the last scan.
	root    os.FileInfo
	pending map[string]*backlog
	// scanned is when all of it was last doubted, and blind is set if some events have been lacking since.
	scanned time.Time
	blind   bool
	warned  map[string]bool
}

func (w *Watcher) newSource(path string) *source {
	s := &source{Watcher: w, path: path, pending: map[string]*backlog{}, warned: map[string]bool{}}
	for _, dir := range w.Ignore {
		if below, err := filepath.Rel(resolved(path), resolved(dir)); err == nil && filepath.IsLocal(below) && below != "." {
			s.ignored = append(s.ignored, filepath.ToSlash(below))
		}
	}
	s.doubtAll()
	s.events = w.listen(path, s.changed)
	return s
}

// resolved is an absolute path with no symlink in it, as far as it exists.
func resolved(path string) string {
	path, _ = filepath.Abs(path) // The backup reports a failure.
	if behind, err := filepath.EvalSymlinks(path); err == nil || filepath.Dir(path) == path {
		return behind
	}
	return filepath.Join(resolved(filepath.Dir(path)), filepath.Base(path))
}

func (s *source) doubtAll() {
	for _, vault := range s.Vaults {
		s.pending[vault] = new(backlog)
	}
	s.scanned, s.blind = time.Now(), false
}

func (s *source) rescanAt() time.Time {
	if s.blind {
		return s.scanned.Add(patience * s.Settle)
	}
	return s.scanned.Add(s.rescanEvery)
}

func (s *source) changed(path string, inPlace bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	matters := (!inPlace || !s.leftOut[path]) && !slices.ContainsFunc(s.ignored, func(dir string) bool { return manifest.Within(path, dir) })
	if matters {
		s.stir()
	}
	for vault, b := range s.pending {
		switch b.matters = b.matters || matters; {
		case path == "" || len(b.paths) >= mostPaths:
			s.pending[vault] = new(backlog)
		case b.paths == nil:
			b.paths = map[string]bool{path: true}
		default:
			b.paths[path] = true
		}
	}
}

// isElsewhere reports whether the path now leads to something other than what was scanned, as after a change of
// a symlink or of a directory above it. No event tells of that.
func (s *source) isElsewhere() bool {
	now, _ := os.Stat(s.path) // The backup reports a failure.
	return s.root != nil && !os.SameFile(s.root, now)
}

// guide takes a vault's backlog for one backup. What changes from now on goes into the next.
func (s *source) guide(vault string, opt *sync.BackupOptions) func(sync.BackupResult, error) {
	elsewhere := s.isElsewhere()
	s.mu.Lock()
	if elsewhere {
		s.doubtAll()
	}
	taken, next := s.pending[vault], new(backlog)
	if !taken.any() {
		s.mu.Unlock()
		return nil
	}
	s.pending[vault] = next
	s.mu.Unlock()
	s.root, _ = os.Stat(s.path)
	leftOut := quiet{}
	opt.LeftOut = leftOut.add
	s.enter("") // The scan of a source that is one file enters nothing.
	if opt.Since, opt.Entering = taken.since, s.enter; taken.since != "" {
		opt.Changed, opt.Estimate = slices.Collect(maps.Keys(taken.paths)), false
	}
	return func(result sync.BackupResult, err error) {
		if !succeeded(err) {
			return
		}
		if taken.since == "" {
			s.events.Sweep()
		} else {
			leftOut.inherit(s.leftOut, taken.paths)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.leftOut, next.since = leftOut, result.Revision.ID // If all has been doubted meanwhile, next is no longer the backlog.
	}
}

func (s *source) enter(dir string) {
	err := s.events.Enter(dir)
	if err == nil {
		return
	}
	s.mu.Lock()
	known := s.warned[err.Error()]
	s.blind, s.warned[err.Error()] = true, true
	s.mu.Unlock()
	if !known {
		s.Warn(hint.With(fmt.Errorf("%s is scanned every %v, because %w", s.path, patience*s.Settle, err), "%s", hint.Of(err)))
	}
}
