package pieces

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"sort"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
)

// Folder is a read-only backend over the pieces that a server received.
type Folder struct {
	path    string
	objects map[string][]piece
}

// Allows implements backend.Restricted.
func (f *Folder) Allows(need backend.Access) error {
	if need&^backend.Read == 0 {
		return nil
	}
	return hint.With(hint.Errorf(errors.ErrUnsupported, "%s holds what a v3 server received, which can only be read", f.path),
		"make an ordinary vault of it with: quire copy %s VAULT", f.path)
}

// Get implements backend.Backend.
func (f *Folder) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	pieces := f.objects[name]
	if pieces == nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	if left := max(pieces[0].Size-offset, 0); length < 0 || length > left {
		length = left
	}
	first := sort.Search(len(pieces), func(i int) bool { return pieces[i].Offset+pieces[i].Length > offset })
	return &reader{pieces: pieces[first:], offset: offset, left: length}, nil
}

// reader has one piece open at a time.
type reader struct {
	pieces       []piece
	offset, left int64
	file         *os.File
}

func (r *reader) Read(b []byte) (n int, err error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	p := r.pieces[0]
	if r.file == nil {
		if r.file, err = os.Open(p.path); err != nil {
			return 0, err
		}
	}
	within := r.offset - p.Offset
	n, err = r.file.ReadAt(b[:min(int64(len(b)), r.left, p.Length-within)], p.start+within)
	r.offset, r.left = r.offset+int64(n), r.left-int64(n)
	if errors.Is(err, io.EOF) {
		return n, fmt.Errorf("%s became shorter while it was being read", p.path)
	}
	if err == nil && r.offset == p.Offset+p.Length {
		r.pieces, err = r.pieces[1:], r.Close()
	}
	return n, err
}

func (r *reader) Close() (err error) {
	if r.file != nil {
		err = r.file.Close()
		r.file = nil
	}
	return err
}

// List implements backend.Backend.
func (f *Folder) List(_ context.Context, prefix string) iter.Seq2[backend.Object, error] {
	var found []backend.Object
	for name, pieces := range f.objects {
		if strings.HasPrefix(name, prefix) {
			found = append(found, backend.Object{Name: name, Size: pieces[0].Size, Modified: time.UnixMicro(pieces[0].Version)})
		}
	}
	return listing(found)
}

// Put is unsupported.
func (f *Folder) Put(context.Context, string, []byte, backend.PutOptions) error {
	return f.Allows(backend.Write)
}

// Begin is unsupported.
func (f *Folder) Begin(context.Context, string, int64, backend.PutOptions) (backend.Upload, error) {
	return nil, f.Allows(backend.Write)
}

// Delete is unsupported.
func (f *Folder) Delete(context.Context, ...string) error { return f.Allows(backend.Remove) }

// Sweep is unsupported.
func (f *Folder) Sweep(context.Context, string, func(backend.Leftover) bool) error {
	return f.Allows(backend.Remove)
}

// Flush has nothing to do.
func (f *Folder) Flush(context.Context) error { return nil }

// Close has nothing to do.
func (f *Folder) Close() error { return nil }
