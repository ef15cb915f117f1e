package syncretism

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
)

// servedRoot is the directory that a server offers.
type servedRoot struct {
	*os.Root
	// names are the absolute paths by which clients may know it: as given, and with
	// symbolic links resolved.
	names []string
}

func openServedRoot(dir string) (servedRoot, error) {
	given, err := filepath.Abs(dir)
	if err != nil {
		return servedRoot{}, err
	}
	resolved, err := filepath.EvalSymlinks(given)
	if err != nil {
		return servedRoot{}, err
	}
	root, err := os.OpenRoot(resolved)
	return servedRoot{root, []string{given, resolved}}, err
}

// locate turns a client's absolute path into one relative to the root. It compares
// whole elements, and leaves symbolic links to os.Root.
func (r servedRoot) locate(requested string) (string, error) {
	held, _ := r.Stat(".")
	if now, _ := os.Stat(r.Name()); !os.SameFile(held, now) {
		return "", errors.New("the served directory has been moved or removed; the server must be restarted")
	}
	native := filepath.FromSlash(requested)
	switch {
	case requested == "":
		native = string(filepath.Separator) // The original client strips even the only slash.
	case filepath.VolumeName(native[1:]) != "":
		native = native[1:] // A URL's path spells C:\data as /C:/data.
	}
	climbs := slices.Contains(strings.Split(native, string(filepath.Separator)), "..")
	if !climbs && !strings.ContainsRune(native, 0) {
		for _, name := range r.names {
			if rel, err := filepath.Rel(name, native); err == nil && filepath.IsLocal(rel) {
				return rel, nil
			}
		}
	}
	return "", fmt.Errorf("%q is outside the served directory", requested)
}

// contains refuses a relative path that a symbolic link leads out of the root.
// Nothing needs to exist at it.
func (r servedRoot) contains(name string) error {
	_, err := r.Stat(name)
	if err == nil || errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil
	}
	return hint.Errorf(backend.ErrDenied, "cannot reach %q inside the served directory: %v", name, errors.Unwrap(err))
}

// confined checks each name before a store, which follows links, gets to see it.
// No client can make a link, so none can slip one in after the check.
type confined struct {
	backend.Backend
	root servedRoot
	dir  string
}

func (c confined) check(name string) error { return c.root.contains(filepath.Join(c.dir, name)) }

func (c confined) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	if err := c.check(name); err != nil {
		return err
	}
	return c.Backend.Put(ctx, name, data, opt)
}

func (c confined) Begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (backend.Upload, error) {
	if err := c.check(name); err != nil {
		return nil, err
	}
	return c.Backend.Begin(ctx, name, size, opt)
}

func (c confined) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if err := c.check(name); err != nil {
		return nil, err
	}
	return c.Backend.Get(ctx, name, offset, length)
}

func (c confined) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		if err := c.check(path.Dir(prefix)); err != nil {
			yield(backend.Object{}, err)
			return
		}
		for object, err := range c.Backend.List(ctx, prefix) {
			if err == nil {
				err = c.check(object.Name)
			}
			if err != nil {
				yield(backend.Object{}, err)
				return
			}
			if !yield(object, nil) {
				return
			}
		}
	}
}

func (c confined) Delete(ctx context.Context, names ...string) error {
	for _, name := range names {
		if err := c.check(path.Dir(name)); err != nil {
			return err
		}
	}
	return c.Backend.Delete(ctx, names...)
}

func (c confined) Sweep(ctx context.Context, prefix string, drop func(backend.Leftover) bool) error {
	if err := c.check(path.Dir(prefix)); err != nil {
		return err
	}
	return c.Backend.Sweep(ctx, prefix, drop)
}
