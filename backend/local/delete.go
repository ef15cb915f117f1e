package local

import (
	"context"
	"io/fs"
	"os"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/filestore"
)

func (s *store) Delete(ctx context.Context, names ...string) error {
	if r, err := s.attach(false); r == nil {
		return err
	}
	if err := s.checkRoot(); err != nil {
		return err
	}
	failed := map[string]error{}
	for _, name := range names {
		err := check(ctx, name)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err == nil {
			err = s.remove(name)
		}
		if err != nil {
			failed[name] = err
		}
	}
	return filestore.Refusals(failed)
}

func (s *store) remove(name string) error {
	if err := removeFile(s.path(name)); err != nil && !absent(err) {
		// A directory is not an object, and a read-only disk refuses even what it does not have.
		if info, statErr := os.Lstat(s.path(name)); absent(statErr) || statErr == nil && info.IsDir() {
			return nil
		}
		return s.explain("delete", name, err)
	}
	s.removeEmptyDirs(name)
	return s.note(name, false)
}

func (s *store) Sweep(ctx context.Context, prefix string, drop func(backend.Leftover) bool) error {
	failed := map[string]error{}
	err := s.walk(ctx, prefix, func(name string, entry fs.DirEntry) error {
		target, isTemp := filestore.TempTarget(name)
		if !isTemp {
			return nil
		}
		object, ok, err := s.describe(name, entry)
		object.Name = target
		if ok && drop(backend.Leftover{Object: object, Unfinished: true}) {
			if err := s.remove(name); err != nil {
				failed[target] = err
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	return filestore.Refusals(failed)
}
