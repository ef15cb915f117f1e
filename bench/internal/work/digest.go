package work

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/internal/dev/testtree"
)

// Digest stands for a tree. It is a sum over the nodes, so that all cores can take it in any order.
type Digest struct {
	Files, Bytes int64

	dir                  string
	contents, attributes uint64
}

// Read reads all of the tree in dir, which also brings it into the page cache.
func Read(dir string) (Digest, error) {
	d := Digest{dir: dir}
	var mu sync.Mutex
	buffers := sync.Pool{New: func() any { return new([256 << 10]byte) }}
	err := walk(dir, func(path string, entry fs.DirEntry) error {
		buf := buffers.Get().(*[256 << 10]byte)
		defer buffers.Put(buf)
		h := sha256.New()
		fmt.Fprintf(h, "%q %d ", strings.TrimPrefix(path, dir), entry.Type())
		info, err := readNode(h, path, entry, buf[:])
		if err != nil {
			return err
		}
		contents := binary.BigEndian.Uint64(h.Sum(nil))
		fmt.Fprintln(h, uint32(info.Mode()), info.ModTime().UnixNano())
		attributes := binary.BigEndian.Uint64(h.Sum(nil))
		mu.Lock()
		defer mu.Unlock()
		d.contents += contents
		d.attributes += attributes
		if entry.Type().IsRegular() {
			d.Files++
			d.Bytes += info.Size()
		}
		return nil
	})
	return d, err
}

func readNode(w io.Writer, path string, entry fs.DirEntry, buf []byte) (fs.FileInfo, error) {
	switch entry.Type() {
	case 0:
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		// The wrapper hides WriteTo, which would ignore the buffer.
		if _, err := io.CopyBuffer(w, struct{ io.Reader }{f}, buf); err != nil {
			return nil, err
		}
		return f.Stat()
	case fs.ModeSymlink:
		target, err := os.Readlink(path)
		if err != nil {
			return nil, err
		}
		fmt.Fprint(w, target)
	}
	return entry.Info()
}

// Check fails unless dir has the same names, kinds and contents, and if exact, the same modes and times.
func (d Digest) Check(dir string, exact bool) error {
	got, err := Read(dir)
	if err != nil || got.contents == d.contents && (!exact || got.attributes == d.attributes) {
		return err
	}
	except := []testtree.Aspect{testtree.Owners, testtree.Xattrs, testtree.HardLinks, testtree.Holes}
	if !exact {
		except = append(except, testtree.Modes, testtree.Times)
	}
	lines := testtree.Compare(d.dir, dir, except...)
	return fmt.Errorf("the copy of %s differs in %d ways:\n%s", d.dir, len(lines), strings.Join(lines[:min(len(lines), 5)], "\n"))
}

// Size is the total length of the files under dir, which may be changing.
func Size(dir string) (int64, error) {
	var total atomic.Int64
	err := walk(dir, func(_ string, entry fs.DirEntry) error {
		if !entry.Type().IsRegular() {
			return nil
		}
		info, err := entry.Info()
		if err == nil {
			total.Add(info.Size())
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	})
	return total.Load(), err
}

// walk visits everything under top, on every core.
func walk(top string, visit func(path string, entry fs.DirEntry) error) error {
	var visitors errgroup.Group
	visitors.SetLimit(runtime.NumCPU())
	var descend func(dir string) error
	descend = func(dir string) error {
		entries, err := os.ReadDir(dir)
		if err != nil && (dir == top || !errors.Is(err, fs.ErrNotExist)) {
			return err
		}
		for batch := range slices.Chunk(entries, 32) {
			visitors.Go(func() error {
				for _, entry := range batch {
					if err := visit(filepath.Join(dir, entry.Name()), entry); err != nil {
						return err
					}
				}
				return nil
			})
		}
		for _, entry := range entries {
			if entry.IsDir() {
				if err := descend(filepath.Join(dir, entry.Name())); err != nil {
					return err
				}
			}
		}
		return nil
	}
	return errors.Join(descend(top), visitors.Wait())
}
