// Package files is the layout that keeps each version of each file as an object of its
// own, under the file's hashed path.
package files

import (
	"context"
	"io"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/naming"
)

// Layout implements layout.Layout.
type Layout struct {
	layout.Vault
	namer *naming.Namer
}

// New returns the layout for one job.
func New(v layout.Vault) *Layout { return &Layout{v, naming.New(v.Ring.NameKey)} }

// Deduplicates is false: a copy gets its own object, so damage to one costs one file.
func (l *Layout) Deduplicates() bool { return false }

// Close implements layout.Layout.
func (l *Layout) Close() {}

// stored is the object that holds a file now.
type stored struct {
	manifest.Object
	name string
}

func (l *Layout) locate(folder string, e *manifest.Entry) stored {
	return l.named(folder, e, l.Health.Replaced.Resolve(e.Content.Object))
}

// find is locate for reading. If a repair's object is missing or holds something else, it gives another that has the file.
// The record of a repair names only a salt, and a write-only key can have given that to another file.
func (l *Layout) find(ctx context.Context, folder string, e *manifest.Entry) stored {
	if holders := l.Health.Holders(e.Content.Object); len(holders) > 1 {
		for _, holder := range holders {
			o := l.named(folder, e, holder)
			if _, err := l.open(ctx, o, e); !objectio.IsDamage(err) {
				return o // The reading meets any other failure again.
			}
		}
	}
	return l.locate(folder, e)
}

func (l *Layout) named(folder string, e *manifest.Entry, o manifest.Object) stored {
	if o.Path == "" {
		o.Path = manifest.Join(folder, e.Path)
	}
	return stored{o, l.namer.Object(o.Path, o.Salt)}
}

// Objects implements layout.Layout.
func (l *Layout) Objects(ctx context.Context, folder string, e *manifest.Entry, each func(name string)) error {
	each(l.find(ctx, folder, e).name)
	return nil
}

// Open implements layout.Layout.
func (l *Layout) Open(ctx context.Context, folder string, e *manifest.Entry) (io.ReaderAt, error) {
	return l.open(ctx, l.find(ctx, folder, e), e)
}

func (l *Layout) open(ctx context.Context, o stored, e *manifest.Entry) (io.ReaderAt, error) {
	r, err := crypt.NewReaderAt(objectio.ReaderAt{Context: ctx, Backend: l.Backend, Name: o.name}, o.Size, l.Ring)
	if err != nil {
		return nil, err
	}
	if r.Salt() != o.Salt || r.Label().SHA256 != e.SHA256 {
		return nil, errSwapped
	}
	return r, nil
}
