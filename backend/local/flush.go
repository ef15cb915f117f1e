package local

import (
	"context"
	"path"
	"sync"

	"golang.org/x/sync/errgroup"
)

const (
	// Up to fewPending objects are flushed one by one, which spares a small backup the
	// wait for whatever else the machine has written to that file system.
	fewPending = 64
	// Where the file system cannot be flushed whole, a writer that finds this many waiting flushes them.
	maxPending = 4096
	// Flushes that wait together share a journal commit.
	parallelSyncs = 16
)

// pending is what has changed since the last flush.
type pending struct {
	mu sync.Mutex
	// names says of each whether it has contents to flush, or only its directories.
	names map[string]bool
	// many replaces names once the whole file system is to be flushed.
	many bool
	// staged are drafts that must last before they get their names.
	staged []draft

	// flushing makes a Flush wait for an earlier one that took its objects.
	flushing sync.Mutex
	// failed stays: the system reports a lost write once, and a second try would seem to work.
	failed error
}

// note records a change for the next flush.
func (s *store) note(name string, written bool) error {
	p := &s.pending
	p.mu.Lock()
	switch {
	case p.many:
	case len(p.names) >= fewPending && s.root.Load().bulk:
		p.names, p.many = nil, true
	case p.names == nil:
		p.names = map[string]bool{name: written}
	default:
		p.names[name] = p.names[name] || written
	}
	full := len(p.names) >= maxPending
	p.mu.Unlock()
	if full {
		return s.flush()
	}
	return nil
}

func (s *store) Flush(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.flush()
}

func (s *store) flush() error {
	p := &s.pending
	p.flushing.Lock()
	defer p.flushing.Unlock()
	if p.failed != nil {
		return p.failed
	}
	if err := s.publishStaged(); err != nil {
		return err
	}
	p.mu.Lock()
	names, many := p.names, p.many
	p.names, p.many = nil, false
	p.mu.Unlock()

	if !many && len(names) == 0 {
		return nil
	}
	if !many {
		p.failed = s.syncNames(names)
	} else if err := syncAll(s.root.Load().File); err != nil {
		p.failed = s.explain("flush", "", err)
	} else {
		p.failed = s.checkRoot()
	}
	return p.failed
}

// publishStaged flushes the staged drafts and renames them. Those that it cannot are removed.
func (s *store) publishStaged() error {
	p := &s.pending
	p.mu.Lock()
	staged := p.staged
	p.staged = nil
	p.mu.Unlock()
	var err error
	if len(staged) > fewPending {
		err = syncAll(s.root.Load().File)
	}
	for i := 0; len(staged) <= fewPending && i < len(staged) && err == nil; i++ {
		err = syncFile(staged[i].temp)
	}
	for _, d := range staged {
		if err == nil {
			err = rename(d.temp, s.path(d.name))
		}
		if err == nil {
			err = s.note(d.name, false)
		} else {
			_ = d.remove() // Sweep finds what this leaves.
		}
	}
	if err != nil { // Their writers were told that all went well, and the flush that they rely on may be another.
		p.failed = s.explain("flush", "", err)
	}
	return p.failed
}

// syncNames flushes the names marked true, and every directory above any of the names:
// whoever made one of those may not have flushed it yet.
func (s *store) syncNames(names map[string]bool) error {
	var group errgroup.Group
	group.SetLimit(parallelSyncs)
	start := func(name string, flush func(string) error) {
		group.Go(func() error {
			if err := flush(s.path(name)); err != nil && !absent(err) {
				return s.explain("flush", name, err)
			}
			return nil
		})
	}
	dirs := map[string]bool{}
	for name, written := range names {
		if written {
			start(name, syncFile)
		}
		for dir := path.Dir(name); !dirs[dir]; dir = path.Dir(dir) {
			dirs[dir] = true
			start(dir, syncDir)
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	if err := drainDrive(s.root.Load().Fd()); err != nil {
		return s.explain("flush", "", err)
	}
	return s.checkRoot()
}
