package check

import (
	"context"
	"io"
	"iter"

	"github.com/quire-backup/quire/backend"
)

// Watched is a backend that calls Before ahead of each Put, Get, List and Delete, with the
// method's name and its first name or prefix. An error from Before fails the call.
type Watched struct {
	backend.Backend
	Before func(method, name string) error
}

// Put implements backend.Backend.
func (w Watched) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	if err := w.Before("Put", name); err != nil {
		return err
	}
	return w.Backend.Put(ctx, name, data, opt)
}

// Get implements backend.Backend.
func (w Watched) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if err := w.Before("Get", name); err != nil {
		return nil, err
	}
	return w.Backend.Get(ctx, name, offset, length)
}

// List implements backend.Backend.
func (w Watched) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	if err := w.Before("List", prefix); err != nil {
		return func(yield func(backend.Object, error) bool) { yield(backend.Object{}, err) }
	}
	return w.Backend.List(ctx, prefix)
}

// Delete implements backend.Backend.
func (w Watched) Delete(ctx context.Context, names ...string) error {
	if len(names) > 0 {
		if err := w.Before("Delete", names[0]); err != nil {
			return err
		}
	}
	return w.Backend.Delete(ctx, names...)
}

// Refusing returns b with one method that always fails with err.
func Refusing(b backend.Backend, method string, err error) backend.Backend {
	return Watched{b, func(called, _ string) error {
		if called == method {
			return err
		}
		return nil
	}}
}

// Get returns a whole object.
func Get(b backend.Backend, name string) []byte {
	body := Must(b.Get(context.Background(), name, 0, -1))
	defer body.Close()
	return Must(io.ReadAll(body))
}

// Put stores an object.
func Put(b backend.Backend, name string, data []byte) {
	OK(b.Put(context.Background(), name, data, backend.PutOptions{}))
}
