package scan

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"runtime"
	"sync"

	"github.com/quire-backup/quire/internal/tree/syscalls"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

const (
	batchSize = 256
	// batchesAhead bounds the walk's memory and its open directories.
	batchesAhead = 16
)

// errReplaced is for a node that became a directory after the walk had decided not to enter it.
var errReplaced = errors.New("it was replaced by a directory during the backup")

// batch is consecutive items of one directory. Those that are Found but have no Kind yet
// are still to be examined, and those that turn out to be gone become nil.
type batch struct {
	dir   *syscalls.SharedDir
	items []*Item
	done  chan struct{}
}

// Walk yields the tree in index order, starting with the root, "". Trouble with one path
// is that item's Status; an error ends the walk. A node that vanishes before it is
// examined is not yielded, and a directory that vanishes after that is Unlistable.
//
// One goroutine lists directories ahead of the caller, and several examine what it finds,
// which also hides the delay of a cold disk or a network.
func (s *Source) Walk(ctx context.Context) iter.Seq2[*Item, error] {
	return func(yield func(*Item, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		var running sync.WaitGroup
		defer running.Wait()
		defer cancel()

		ordered, work := make(chan *batch, batchesAhead), make(chan *batch, batchesAhead)
		var err error
		running.Go(func() {
			defer close(work)
			defer close(ordered)
			err = (&lister{Source: s, ctx: ctx, ordered: ordered, work: work}).run()
		})
		for range min(max(runtime.GOMAXPROCS(0), 2), 8) {
			running.Go(func() {
				for b := range work {
					s.complete(ctx, b)
				}
			})
		}
		for b := range ordered {
			if <-b.done; ctx.Err() != nil {
				yield(nil, ctx.Err())
				return
			}
			for _, item := range b.items {
				if item != nil && !yield(item, nil) {
					return
				}
			}
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

func (s *Source) complete(ctx context.Context, b *batch) {
	defer close(b.done)
	defer b.dir.Close()
	if ctx.Err() != nil {
		return
	}
	for i, item := range b.items {
		if item.Status != Found || item.Kind != syscalls.Other {
			continue
		}
		if !s.inspect(b.dir.Dir, item) {
			b.items[i] = nil
		} else if item.Kind == manifest.Directory {
			item.pass(Unreadable, syscalls.Other, s.named("stat", item.Path, errReplaced))
		}
	}
}

// inspect fills in a child of dir, and reports whether it is still there.
func (s *Source) inspect(dir syscalls.Dir, item *Item) bool {
	_, name := manifest.Split(item.Path)
	switch err := item.examine(dir, name); {
	case err == nil:
		if s.opt.LargerThan > 0 && item.Size > s.opt.LargerThan {
			item.pass(LeftOut, item.Kind, ErrTooLarge)
		}
	case errors.Is(err, fs.ErrNotExist):
		return false
	default:
		item.pass(Unreadable, syscalls.Other, s.named("stat", item.Path, err))
	}
	return true
}
