// Package cache keeps what makes the next run faster. All of it is disposable, so nothing
// here fails: what cannot be read is absent, and what cannot be written is dropped.
// Callers store only what is sealed or keyed, and authenticate what they read back.
package cache

import (
	"bufio"
	"crypto/rand"
	"errors"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/quire-backup/quire/crypt"
)

const (
	partialPrefix = "partial-"
	// staleAfter is when a file that was never finished is taken for a dead run's.
	staleAfter = 7 * 24 * time.Hour
	tag        = "Signature: 8a477f597d28d172789f06886806bc55\n# Quire's cache. It can be deleted at any time.\n"
)

// Cache is one vault's directory in the cache. Names are relative, with '/' in them.
type Cache struct {
	// dir is "" in a cache that holds nothing, which may still have a place for scratch files.
	dir, scratch string
	key          crypt.Key
	blocks       *crypt.Blocks
	// trouble is told, once, that something could not be written.
	trouble func(error)
	once    sync.Once
}

// New returns the cache of a vault under root. With root "" it holds nothing.
func New(root, vaultID string, ring *crypt.Keyring, blocks *crypt.Blocks, trouble func(error)) *Cache {
	c := &Cache{key: crypt.Derive(ring.NameKey, "-cache"), blocks: blocks, trouble: trouble}
	if root != "" {
		c.dir = filepath.Join(root, vaultID)
	}
	c.scratch = c.dir
	return c
}

// Empty returns a cache that holds nothing, and has the same TempDir.
func (c *Cache) Empty() *Cache {
	return &Cache{scratch: c.scratch, key: c.key, blocks: c.blocks}
}

// Key is a secret for naming and authenticating what is cached.
func (c *Cache) Key() crypt.Key { return c.key }

// TempDir is a directory on a real disk for scratch files. The system's own may be memory.
func (c *Cache) TempDir() string {
	if c.scratch == "" || c.makeDir(c.scratch) != nil {
		return os.TempDir()
	}
	return c.scratch
}

func (c *Cache) path(name string) string { return filepath.Join(c.dir, filepath.FromSlash(name)) }

func (c *Cache) makeDir(dir string) error {
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(c.scratch, "CACHEDIR.TAG"), []byte(tag), 0o600)
}

// Open returns the named file, or nil.
func (c *Cache) Open(name string) *os.File {
	if c.dir == "" {
		return nil
	}
	file, _ := open(c.path(name))
	return file
}

// Read returns the named file, or nil if it is absent or larger than limit.
func (c *Cache) Read(name string, limit int64) []byte {
	file := c.Open(name)
	if file == nil {
		return nil
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil || info.Size() > limit {
		return nil
	}
	data := make([]byte, info.Size())
	if _, err := io.ReadFull(file, data); err != nil {
		return nil
	}
	return data
}

// Write stores data under name. A reader may see it torn, and must treat that as absent.
func (c *Cache) Write(name string, data []byte) {
	if file := c.create(name); file != nil {
		_, err := file.Write(data)
		c.note(errors.Join(err, file.Close()))
	}
}

// WriteWith replaces name, in one step, by what write writes.
func (c *Cache) WriteWith(name string, write func(io.Writer) error) {
	partial := c.PartialName()
	file := c.create(partial)
	if file == nil {
		return
	}
	out := bufio.NewWriter(file)
	if err := errors.Join(write(out), out.Flush(), file.Close()); err != nil {
		c.note(err)
		c.Remove(partial)
		return
	}
	c.Rename(partial, name)
}

// PartialName returns a fresh name for a file that is renamed when it is complete,
// and clears away those that dead runs left.
func (c *Cache) PartialName() string {
	for _, name := range c.List("") {
		if info, err := os.Stat(c.path(name)); err == nil && strings.HasPrefix(name, partialPrefix) && time.Since(info.ModTime()) > staleAfter {
			c.Remove(name)
		}
	}
	return partialPrefix + rand.Text()
}

func (c *Cache) create(name string) *os.File {
	if c.dir == "" {
		return nil
	}
	const flags = os.O_WRONLY | os.O_CREATE | os.O_TRUNC
	file, err := os.OpenFile(c.path(name), flags, 0o600)
	if err != nil && c.makeDir(filepath.Dir(c.path(name))) == nil {
		file, err = os.OpenFile(c.path(name), flags, 0o600)
	}
	c.note(err)
	return file
}

// Rename moves a file within the cache.
func (c *Cache) Rename(from, to string) {
	if c.dir != "" {
		c.note(errors.Join(c.makeDir(filepath.Dir(c.path(to))), c.replace(c.path(from), c.path(to))))
	}
}

// Remove drops a file, or a directory with all that is in it.
func (c *Cache) Remove(name string) {
	if c.dir != "" {
		_ = os.RemoveAll(c.path(name))
	}
}

// List returns the names in one directory, sorted, each with the directory before it.
func (c *Cache) List(dir string) (names []string) {
	if c.dir == "" {
		return nil
	}
	entries, _ := os.ReadDir(c.path(dir))
	for _, entry := range entries {
		names = append(names, path.Join(dir, entry.Name()))
	}
	return names
}

func (c *Cache) note(err error) {
	if err != nil && c.trouble != nil {
		c.once.Do(func() { c.trouble(err) })
	}
}
