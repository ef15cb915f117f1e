package local

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"github.com/quire-backup/quire/internal/base/hint"
)

const (
	fileMode = 0o600
	dirMode  = 0o700
)

type root struct {
	*os.File
	// bulk says that one call can flush the whole file system.
	bulk bool
}

// attach returns the vault's directory, or nil if it has never been there and create is false.
func (s *store) attach(create bool) (*root, error) {
	if r := s.root.Load(); r != nil {
		return r, nil
	}
	s.rootMu.Lock()
	defer s.rootMu.Unlock()
	if r := s.root.Load(); r != nil {
		return r, nil
	}
	if create {
		if err := makeDurableDir(s.dir); err != nil {
			return nil, s.explain("create", "", err)
		}
	}
	f, err := openToRead(s.dir)
	if errors.Is(err, fs.ErrNotExist) && !create {
		return nil, nil
	}
	if err != nil {
		return nil, s.explain("open", "", err)
	}
	if info, err := f.Stat(); err != nil || !info.IsDir() {
		_ = f.Close()
		return nil, fmt.Errorf("%s is not a directory", s.dir)
	}
	r := &root{File: f, bulk: canSyncAll(f)}
	s.root.Store(r)
	return r, nil
}

// checkRoot fails if the directory that was once seen is no longer at its path.
func (s *store) checkRoot() error {
	r := s.root.Load()
	if r == nil {
		return nil
	}
	then, err := r.Stat()
	if errors.Is(err, fs.ErrClosed) {
		return fmt.Errorf("the vault at %s has been closed", s.dir)
	}
	if err == nil {
		if now, err := os.Stat(s.dir); err == nil && os.SameFile(then, now) {
			return nil
		}
	}
	return hint.With(fmt.Errorf("%s disappeared while it was in use", s.dir), "is the disk still mounted?")
}

// makeDurableDir creates dir and its parents so that they survive a power cut.
func makeDurableDir(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(dir)
	if parent != dir {
		if err := makeDurableDir(parent); err != nil {
			return err
		}
	}
	if err := os.Mkdir(dir, dirMode); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	// A drop box may be written to but not opened.
	if err := syncDir(parent); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

// makeDirs creates dir, a name's directory, and those above it, but never the root.
func (s *store) makeDirs(dir string) error {
	if dir == "." {
		return nil
	}
	err := os.Mkdir(s.path(dir), dirMode)
	if errors.Is(err, fs.ErrNotExist) {
		if err = s.makeDirs(path.Dir(dir)); err == nil {
			err = os.Mkdir(s.path(dir), dirMode)
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

// removeEmptyDirs removes the directories above name that hold nothing. The system refuses
// one that a Put has just used, and a Put that loses the race makes it again.
func (s *store) removeEmptyDirs(name string) {
	for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
		if err := removeDir(s.path(dir)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return
		}
	}
}
