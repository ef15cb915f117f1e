package extract

import (
	"fmt"
	"iter"
	"strings"

	"github.com/quire-backup/quire/internal/tree/syscalls"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// stream reads a job's entries one ahead, and lets through only those that are well formed.
type stream struct {
	run  *run
	pull func() (*manifest.Entry, error, bool)
	stop func()
	// bad is told of damage, and of entries that are refused.
	bad func(*manifest.Entry, error)

	// next is nil at the end, and once the job has stopped.
	next    *manifest.Entry
	last    string
	started bool
}

func (r *run) newStream(bad func(*manifest.Entry, error)) *stream {
	s := &stream{run: r, bad: bad}
	s.pull, s.stop = iter.Pull2(r.Entries)
	s.take()
	return s
}

// take returns the next entry and reads the one after it.
func (s *stream) take() *manifest.Entry {
	taken := s.next
	for s.next = nil; s.next == nil && s.run.ctx.Err() == nil; {
		e, err, more := s.pull()
		if !more {
			break
		}
		if e == nil {
			s.run.stopOn(err)
			continue
		}
		if err == nil {
			err = s.check(e)
		}
		if err != nil {
			s.bad(e, err)
			continue
		}
		// The source may reuse its entry, and workers need ours for longer.
		s.next, s.last, s.started = new(*e), e.Path, true
	}
	return taken
}

func (s *stream) check(e *manifest.Entry) error {
	switch {
	case syscalls.CheckPath(e.Path) != nil || !manifest.Within(e.Path, s.run.Root):
		return fmt.Errorf("the path %q leads outside the tree that is being restored", e.Path)
	case s.started && manifest.Compare(s.last, e.Path) >= 0:
		return fmt.Errorf("the index has %q twice or out of order", e.Path)
	case e.Kind < manifest.File || e.Kind > manifest.BlockDevice:
		return fmt.Errorf("its kind, %d, is unknown to this version of Quire", e.Kind)
	}
	return nil
}

// below returns the name of the child of dir that the next entry is or lies below, and
// whether it is that child. The name is "" if the next entry is elsewhere.
func (s *stream) below(dir []byte) (name string, isChild bool) {
	if s.next == nil || len(s.next.Path) <= len(dir) || s.next.Path[:len(dir)] != string(dir) {
		return "", false
	}
	rest := s.next.Path[len(dir):]
	if len(dir) > 0 {
		if rest[0] != '/' {
			return "", false
		}
		rest = rest[1:]
	}
	name, _, deeper := strings.Cut(rest, "/")
	return name, !deeper
}

// child is one name of a directory: in the revision, on the target, or both.
type child struct {
	name string
	// entry is nil if the name is only on the target.
	entry *manifest.Entry
	// listed says that the target has the name in exactly this spelling.
	listed bool
}

// merge takes the entries that are children of dir, and pairs them with the target's names.
func (s *stream) merge(dir []byte, listing *syscalls.Children) iter.Seq[child] {
	return func(yield func(child) bool) {
		for there, err := range listing.All() {
			if s.run.stopOn(err); s.run.ctx.Err() != nil {
				return
			}
			name, isChild := s.below(dir)
			for ; isChild && name < string(there.Name); name, isChild = s.below(dir) {
				if !yield(child{name: name, entry: s.take()}) {
					return
				}
			}
			c := child{name: string(there.Name), listed: true}
			if isChild && name == c.name {
				c.entry = s.take()
			}
			if s.run.ctx.Err() != nil || !yield(c) {
				return
			}
		}
		for name, isChild := s.below(dir); isChild; name, isChild = s.below(dir) {
			if !yield(child{name: name, entry: s.take()}) {
				return
			}
		}
	}
}
