package session

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// Traffic is explained by sync.Traffic.
type Traffic struct {
	Requests, BytesUploaded, BytesDownloaded int64
}

// Store is a backend as the engine uses it: counted, and with its failures to read sorted
// into damage, archived objects and trouble in reaching it.
type Store struct {
	backend.Backend
	calls, Uploaded, downloaded atomic.Int64
	// retrievals has, for each archived object that was met, a func() error that asks for it once.
	retrievals sync.Map
	// guard, if the vault has parity, stands before all that writes or deletes.
	guard *parity.Guard
}

// plain is a Store without its guard. Unless thaws is set, it asks for no archived object.
type plain struct {
	*Store
	thaws bool
}

func (s *Store) writer() backend.Backend {
	if s.guard != nil {
		return s.guard
	}
	return plain{Store: s}
}

// Put implements backend.Backend.
func (s *Store) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	return s.writer().Put(ctx, name, data, opt)
}

// Begin implements backend.Backend.
func (s *Store) Begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (backend.Upload, error) {
	return s.writer().Begin(ctx, name, size, opt)
}

// Delete implements backend.Backend.
func (s *Store) Delete(ctx context.Context, names ...string) error {
	return s.writer().Delete(ctx, names...)
}

// Get implements backend.Backend.
func (s *Store) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	return plain{s, true}.Get(ctx, name, offset, length)
}

func (s *Store) Unwrap() backend.Backend { return s.Backend }

func (s *Store) traffic() Traffic {
	t := Traffic{s.calls.Load(), s.Uploaded.Load(), s.downloaded.Load()}
	if counter, ok := backend.As[backend.RequestCounter](s.Backend); ok {
		t.Requests = counter.Requests()
	}
	return t
}

// Allows fails before any work starts if the other end lacks what a job needs.
func (s *Store) Allows(need backend.Access) error {
	if r, ok := backend.As[backend.Restricted](s.Backend); ok {
		return r.Allows(need)
	}
	return nil
}

// dir is the vault's directory on this machine, or "".
func (s *Store) dir() string {
	if d, ok := backend.As[backend.Directory](s.Backend); ok {
		return d.Dir()
	}
	return ""
}

func (s *Store) sent(data []byte, err error) error {
	if s.calls.Add(1); err == nil {
		s.Uploaded.Add(int64(len(data)))
	}
	return err
}

func (s plain) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	return s.sent(data, s.Backend.Put(ctx, name, data, opt))
}

func (s plain) Begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (backend.Upload, error) {
	s.calls.Add(1)
	upload, err := s.Backend.Begin(ctx, name, size, opt)
	if err != nil {
		return nil, err
	}
	return countedUpload{upload, s.Store}, nil
}

type countedUpload struct {
	backend.Upload
	store *Store
}

func (u countedUpload) Put(ctx context.Context, n int, data []byte) error {
	return u.store.sent(data, u.Upload.Put(ctx, n, data))
}

// List passes over foreign files, so that no job copies, deletes or trips over one.
func (s *Store) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		for object, err := range s.ListAll(ctx, prefix) {
			if (err != nil || IsOurs(object.Name)) && !yield(object, err) {
				return
			}
		}
	}
}

// ListAll shows foreign files too.
func (s *Store) ListAll(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	s.calls.Add(1)
	return s.Backend.List(ctx, prefix)
}

func (s plain) Delete(ctx context.Context, names ...string) error {
	s.calls.Add(1)
	return s.Backend.Delete(ctx, names...)
}

func (s plain) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	s.calls.Add(1)
	body, err := s.Backend.Get(ctx, name, offset, length)
	if errors.Is(err, backend.ErrArchived) {
		if s.thaws {
			err = s.retrieve(ctx, name, err)
		}
		return nil, err
	}
	if err != nil {
		return nil, s.readFailure(err)
	}
	return countedBody{body, s.Store}, nil
}

type countedBody struct {
	io.ReadCloser
	store *Store
}

func (b countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.store.downloaded.Add(int64(n))
	if err == nil || err == io.EOF {
		return n, err
	}
	return n, b.store.readFailure(err)
}

// UnreachableError is a failure to get at an object, which says nothing about the object.
type UnreachableError struct{ error }

func (e UnreachableError) Unwrap() error { return e.error }

func (s *Store) readFailure(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, ErrDamaged), errors.Is(err, backend.ErrArchived):
		return err
	case errors.Is(err, syscall.EIO) && s.dir() != "":
		return fmt.Errorf("%w: %w", ErrDamaged, err) // A bad sector.
	}
	return UnreachableError{err}
}

func (s *Store) retrieve(ctx context.Context, name string, archived error) error {
	retriever, ok := backend.As[backend.Retriever](s.Backend)
	if !ok {
		return archived
	}
	ask, _ := s.retrievals.LoadOrStore(name, sync.OnceValue(func() error {
		// The request outlives a reader that has seen enough, or it would never be made again.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
		defer cancel()
		wait, err := retriever.Retrieve(ctx, name)
		if err != nil {
			return UnreachableError{fmt.Errorf("asking for an archived object: %w", err)}
		}
		return hint.With(hint.Errorf(backend.ErrArchived, "it is archived, and its retrieval has been asked for"),
			"run the same command again after %s", time.Now().Add(wait).Format("Mon 2 Jan 15:04 MST"))
	}))
	return ask.(func() error)()
}
