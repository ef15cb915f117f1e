package local

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/filestore"
)

var errStop = errors.New("the caller has seen enough")

func (s *store) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		err := s.walk(ctx, prefix, func(name string, entry fs.DirEntry) error {
			if _, isTemp := filestore.TempTarget(name); isTemp {
				return nil
			}
			object, ok, err := s.describe(name, entry)
			if ok && !yield(object, nil) {
				return errStop
			}
			return err
		})
		if err != nil && !errors.Is(err, errStop) {
			yield(backend.Object{}, err)
		}
	}
}

// describe returns a file's row, or false if it has just been removed.
func (s *store) describe(name string, entry fs.DirEntry) (backend.Object, bool, error) {
	info, err := entry.Info()
	if absent(err) {
		return backend.Object{}, false, nil
	}
	if err != nil {
		return backend.Object{}, false, s.explain("list", name, err)
	}
	if info.Mode()&fs.ModeSymlink != 0 {
		if target, err := os.Stat(s.path(name)); err == nil {
			info = target
		}
		// Passing over it would hide objects that Get can read; following it could lead anywhere.
		if info.IsDir() && contract.CheckName(name) == nil {
			return backend.Object{}, false, hint.With(fmt.Errorf("%s is a link to a directory", s.path(name)),
				"a vault needs a directory of its own, with no links to others inside it")
		}
	}
	return backend.Object{Name: name, Size: info.Size(), Modified: info.ModTime()}, true, nil
}

// walk visits everything under prefix but directories.
func (s *store) walk(ctx context.Context, prefix string, visit func(string, fs.DirEntry) error) error {
	if err := contract.CheckPrefix(prefix); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if r, err := s.attach(false); r == nil {
		return err
	}
	dir, start := path.Split(prefix)
	if top, _, _ := strings.Cut(dir, "/"); filestore.IsSystemFolder(top) {
		return nil
	}
	if err := s.walkDir(ctx, dir, start, visit); err != nil {
		return err
	}
	// A disk that went away must not pass for a short listing.
	return s.checkRoot()
}

// walkDir walks the entries of dir, which is empty or ends in '/', that begin with start.
func (s *store) walkDir(ctx context.Context, dir, start string, visit func(string, fs.DirEntry) error) error {
	f, err := openToRead(s.path(dir))
	if absent(err) {
		return nil
	}
	// A closed directory with such a name cannot hold an object.
	if errors.Is(err, fs.ErrPermission) && contract.CheckPrefix(dir) != nil {
		return nil
	}
	if err != nil {
		return s.explain("list", dir, err)
	}
	defer f.Close()
	for ctx.Err() == nil {
		entries, readErr := f.ReadDir(512)
		for _, entry := range entries {
			switch {
			case !strings.HasPrefix(entry.Name(), start), dir == "" && filestore.IsSystemFolder(entry.Name()):
			case entry.IsDir():
				err = s.walkDir(ctx, dir+entry.Name()+"/", "", visit)
			default:
				err = visit(dir+entry.Name(), entry)
			}
			if err != nil {
				return err
			}
		}
		if errors.Is(readErr, io.EOF) || absent(readErr) {
			return nil
		}
		if readErr != nil {
			return s.explain("list", dir, readErr)
		}
	}
	return ctx.Err()
}
