// Package local keeps a vault in a directory.
//
// Each object is a file under its own name, written under a temporary name and then
// renamed. It needs no links, locks or extended attributes, so that memory sticks and
// network shares can hold a vault too.
package local

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/directio"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/filestore"
)

// uncachedReads is more than a restore has under way to one disk.
const uncachedReads = 16

type store struct {
	dir string

	// root is the directory as first seen. Holding it open is what lets checkRoot tell
	// it from another at the same path, such as the mount point under a disk that has gone.
	root   atomic.Pointer[root]
	rootMu sync.Mutex

	pending pending
	readers directio.Readers
}

// Open returns the backend for dir, which is not created until the first write.
func Open(dir string) (backend.Backend, error) {
	if dir == "" {
		return nil, errors.New("the vault's path is empty")
	}
	abs, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	s := &store{dir: abs, readers: directio.NewReaders(uncachedReads)}
	if _, err := s.attach(false); err != nil {
		return nil, err
	}
	return s, nil
}

// Dir implements backend.Directory.
func (s *store) Dir() string { return s.dir }

// path is where name is kept. The name must have passed check.
func (s *store) path(name string) string {
	return s.dir + string(filepath.Separator) + filepath.FromSlash(name)
}

func check(ctx context.Context, name string) error {
	if err := contract.CheckName(name); err != nil {
		return err
	}
	if runtime.GOOS == "windows" && !filepath.IsLocal(name) {
		return hint.Errorf(fs.ErrInvalid, "%q is the name of a device", name)
	}
	if top, _, _ := strings.Cut(name, "/"); filestore.IsSystemFolder(top) {
		return hint.Errorf(fs.ErrInvalid, "%q is a name that the system uses", top)
	}
	return ctx.Err()
}

func (s *store) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if err := check(ctx, name); err != nil {
		return nil, err
	}
	if offset < 0 {
		return nil, hint.Errorf(fs.ErrInvalid, "cannot read %s from offset %d", name, offset)
	}
	f, err := openToRead(s.path(name))
	if absent(err) {
		return nil, s.missing(name)
	}
	if err != nil {
		return nil, s.explain("read", name, err)
	}
	info, err := f.Stat()
	if err != nil || !info.Mode().IsRegular() {
		_ = f.Close()
		if err != nil {
			return nil, s.explain("read", name, err)
		}
		return nil, s.missing(name)
	}
	if rest := max(info.Size()-offset, 0); length < 0 || length > rest {
		length = rest
	}
	return s.readers.Range(f, offset, length), nil
}

// missing tells an object that is not there from a whole vault that has gone.
func (s *store) missing(name string) error {
	if err := s.checkRoot(); err != nil {
		return err
	}
	return hint.Errorf(fs.ErrNotExist, "%s is missing", s.path(name))
}

func (s *store) Close() error {
	if r := s.root.Load(); r != nil {
		if err := r.Close(); !errors.Is(err, fs.ErrClosed) {
			return err
		}
	}
	return nil
}
