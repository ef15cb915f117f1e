package filestore

import (
	"context"
	"errors"
	"iter"
	"path"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// Entry is a file or a directory, by its whole name in the vault.
type Entry struct {
	backend.Object
	Dir bool
}

// Tree is a store that lists one directory at a time, and is far enough away that many
// should be asked for at once.
type Tree struct {
	// ReadDir returns what is in dir, which is empty or ends in '/'. A missing directory is empty.
	ReadDir func(ctx context.Context, dir string) ([]Entry, error)
	// Target is TempTarget, or what stands for it in this store.
	Target func(name string) (target string, isTemp bool)
	// Parallel is the most directories that are being read.
	Parallel int
}

var errStop = errors.New("the caller has seen enough")

// List is backend.Backend's.
func (t Tree) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		err := t.walk(ctx, prefix, func(file backend.Object) error {
			if _, isTemp := t.Target(file.Name); !isTemp && !yield(file, nil) {
				return errStop
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStop) {
			yield(backend.Object{}, err)
		}
	}
}

// Unfinished shows drop each temporary file under prefix, and returns the names of those that it chose.
func (t Tree) Unfinished(ctx context.Context, prefix string, drop func(backend.Leftover) bool) (chosen []string, err error) {
	err = t.walk(ctx, prefix, func(file backend.Object) error {
		temp := file.Name
		target, isTemp := t.Target(temp)
		if file.Name = target; isTemp && drop(backend.Leftover{Object: file, Unfinished: true}) {
			chosen = append(chosen, temp)
		}
		return nil
	})
	return chosen, err
}

func (t Tree) walk(ctx context.Context, prefix string, visit func(backend.Object) error) error {
	if err := contract.CheckPrefix(prefix); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type listing struct {
		entries []Entry
		err     error
	}
	top, _ := path.Split(prefix)
	waiting, running, results := []string{top}, 0, make(chan listing, t.Parallel)
	for running > 0 || len(waiting) > 0 {
		// The newest go first, which keeps few waiting.
		for ; running < t.Parallel && len(waiting) > 0; running++ {
			dir := waiting[len(waiting)-1]
			waiting = waiting[:len(waiting)-1]
			go func() {
				entries, err := t.ReadDir(ctx, dir)
				results <- listing{entries, err}
			}()
		}
		result := <-results
		if running--; result.err != nil {
			return result.err
		}
		for _, entry := range result.entries {
			switch first, _, _ := strings.Cut(entry.Name, "/"); {
			case !strings.HasPrefix(entry.Name, prefix), IsSystemFolder(first):
			case entry.Dir:
				waiting = append(waiting, entry.Name+"/")
			default:
				if err := visit(entry.Object); err != nil {
					return err
				}
			}
		}
	}
	return nil
}
