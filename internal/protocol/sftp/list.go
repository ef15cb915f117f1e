package sftp

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/filestore"
)

func (s *store) readDir(ctx context.Context, dir string) (entries []filestore.Entry, err error) {
	err = s.retry.Do(ctx, func() error {
		return s.do(ctx, "list", dir, func(c *session) (err error) {
			entries, err = s.entries(c, dir)
			return err
		})
	})
	return entries, err
}

func (s *store) entries(c *session, dir string) ([]filestore.Entry, error) {
	children, err := c.ReadDir(s.path(dir))
	switch {
	case absent(err):
		// A disk that went away must not pass for a short listing.
		return nil, s.checkRoot(c)
	case errors.Is(err, fs.ErrPermission) && contract.CheckPrefix(dir) != nil:
		return nil, nil // A closed directory with such a name cannot hold an object.
	case err != nil:
		return nil, err
	}
	entries := make([]filestore.Entry, len(children))
	for i, info := range children {
		name, isDir := dir+info.Name(), info.IsDir()
		if info.Mode()&fs.ModeSymlink != 0 && check(name) == nil {
			switch target, err := c.Stat(s.path(name)); {
			case err == nil && target.IsDir():
				// Passing over it would hide objects that Get can read; following it could lead anywhere.
				return nil, worded{hint.With(fmt.Errorf("%s is a link to a directory", s.place(name)),
					"a vault needs a directory of its own, with no links to others inside it")}
			case err == nil:
				info = target
			case !answered(err):
				return nil, err
			}
		}
		entries[i] = filestore.Entry{Object: backend.Object{Name: name, Size: info.Size(), Modified: info.ModTime()}, Dir: isDir}
	}
	return entries, nil
}

func (s *store) Delete(ctx context.Context, names ...string) error {
	return s.removeAll(ctx, names, check)
}

func (s *store) Sweep(ctx context.Context, prefix string, drop func(backend.Leftover) bool) error {
	chosen, err := s.Unfinished(ctx, prefix, drop)
	if err != nil {
		return err
	}
	return s.removeAll(ctx, chosen, func(string) error { return nil })
}

func (s *store) removeAll(ctx context.Context, names []string, check func(string) error) error {
	var mu sync.Mutex
	failed := map[string]error{}
	group, inner := errgroup.WithContext(ctx)
	group.SetLimit(128)
	for _, name := range names {
		group.Go(func() error {
			err := check(name)
			if err == nil {
				err = s.retry.Do(inner, func() error { return s.remove(inner, name) })
			}
			if !errors.Is(err, backend.ErrDenied) && !errors.Is(err, fs.ErrInvalid) {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			failed[name] = err
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return filestore.Refusals(failed)
}

// remove removes a file, and the directories above it that hold nothing. The server refuses
// one that a Put has just used, and a Put that loses the race makes it again.
func (s *store) remove(ctx context.Context, name string) error {
	return s.do(ctx, "delete", name, func(c *session) error {
		err := c.Remove(s.path(name))
		if absent(err) {
			err = s.checkRoot(c)
		} else if answered(err) {
			// A directory is not an object, and a read-only disk refuses even what it does not have.
			if info, statErr := c.Lstat(s.path(name)); absent(statErr) || statErr == nil && info.IsDir() {
				return nil
			}
		}
		if err != nil {
			return err
		}
		s.note(name)
		for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
			if err := c.RemoveDirectory(s.path(dir)); answered(err) && !absent(err) {
				break
			} else if err != nil && !absent(err) {
				return err
			}
		}
		return nil
	})
}
