// Package testutil has what the author of a backend needs: the conformance suite, a backend
// in memory to compare with or build on, and a way to inject faults.
package testutil

import (
	"cmp"
	"context"
	"io"
	"iter"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/faults"
)

// Conformance checks the backends that open returns against the contract of [backend.Backend].
// Each must be new and empty; Conformance closes it.
func Conformance(t *testing.T, open func(t *testing.T) backend.Backend) { conformance.Run(t, open) }

// Memory returns an empty backend in memory. It does the worst that the contract allows:
// its listings and deletions come in any order, and are not atomic.
func Memory() backend.Backend { return faults.NewStore().Connect(nil) }

// Faulty returns b with fault called before each of its methods but Close. Fault gets the
// method's name, such as "Put", and the object or prefix, which is "" for Flush and the first
// name for Delete. If it returns an error, so does the method, and b is not called.
func Faulty(b backend.Backend, fault func(method, name string) error) backend.Backend {
	return faulty{b, fault}
}

type faulty struct {
	backend.Backend
	fault func(method, name string) error
}

func (f faulty) Unwrap() backend.Backend { return f.Backend }

func (f faulty) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	if err := f.fault("Put", name); err != nil {
		return err
	}
	return f.Backend.Put(ctx, name, data, opt)
}

func (f faulty) Begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (backend.Upload, error) {
	if err := f.fault("Begin", name); err != nil {
		return nil, err
	}
	return f.Backend.Begin(ctx, name, size, opt)
}

func (f faulty) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if err := f.fault("Get", name); err != nil {
		return nil, err
	}
	return f.Backend.Get(ctx, name, offset, length)
}

func (f faulty) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	if err := f.fault("List", prefix); err != nil {
		return func(yield func(backend.Object, error) bool) { yield(backend.Object{}, err) }
	}
	return f.Backend.List(ctx, prefix)
}

func (f faulty) Delete(ctx context.Context, names ...string) error {
	if err := f.fault("Delete", cmp.Or(names...)); err != nil {
		return err
	}
	return f.Backend.Delete(ctx, names...)
}

func (f faulty) Sweep(ctx context.Context, prefix string, drop func(backend.Leftover) bool) error {
	if err := f.fault("Sweep", prefix); err != nil {
		return err
	}
	return f.Backend.Sweep(ctx, prefix, drop)
}

func (f faulty) Flush(ctx context.Context) error {
	if err := f.fault("Flush", ""); err != nil {
		return err
	}
	return f.Backend.Flush(ctx)
}
