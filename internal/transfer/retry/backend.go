package retry

import (
	"context"
	"iter"

	"github.com/quire-backup/quire/backend"
)

// abortAttempts is low because an abort mostly follows a failure that has used up
// the user's patience already, and Sweep clears what it leaves.
const abortAttempts = 4

// Wrap returns b with its transient failures retried. Every call on b, Commit too,
// must be safe to repeat after a lost reply.
//
// A List or Sweep is started again only if it has shown nothing yet; a backend that
// pages retries each page itself. For downloads, see Versioned.
func Wrap(b backend.Backend, opt Options) backend.Backend { return New(opt).Wrap(b) }

// Wrap is the function Wrap for a backend that also uses r itself.
func (r *Retrier) Wrap(b backend.Backend) backend.Backend { return &retrying{b, r} }

type retrying struct {
	inner backend.Backend
	retry *Retrier
}

func (b *retrying) Unwrap() backend.Backend { return b.inner }

func (b *retrying) Close() error { return b.inner.Close() }

func (b *retrying) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	return b.retry.Do(ctx, func() error { return b.inner.Put(ctx, name, data, opt) })
}

func (b *retrying) Delete(ctx context.Context, names ...string) error {
	return b.retry.Do(ctx, func() error { return b.inner.Delete(ctx, names...) })
}

func (b *retrying) Flush(ctx context.Context) error {
	// Not Do: a Flush that sends nothing must not count as having reached the store.
	s := b.retry.series(b.retry.opt.Attempts)
	for {
		err := b.inner.Flush(ctx)
		if err == nil {
			return nil
		}
		if err := s.pause(ctx, err); err != nil {
			return err
		}
	}
}

func (b *retrying) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		shown := false
		err := b.retry.Do(ctx, func() error {
			for object, err := range b.inner.List(ctx, prefix) {
				if err != nil {
					return finalIf(shown, err)
				}
				shown = true
				b.retry.reached.Store(true)
				if !yield(object, nil) {
					break
				}
			}
			return nil
		})
		if err != nil {
			yield(backend.Object{}, err)
		}
	}
}

func (b *retrying) Sweep(ctx context.Context, prefix string, drop func(backend.Leftover) bool) error {
	shown := false
	return b.retry.Do(ctx, func() error {
		err := b.inner.Sweep(ctx, prefix, func(l backend.Leftover) bool {
			shown = true
			return drop(l)
		})
		return finalIf(shown, err)
	})
}

func finalIf(final bool, err error) error {
	if final && IsTransient(err) {
		return mark{error: err}
	}
	return err
}

func (b *retrying) Begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (backend.Upload, error) {
	u := &upload{retry: b.retry}
	err := b.retry.Do(ctx, func() (err error) {
		u.Upload, err = b.inner.Begin(ctx, name, size, opt)
		return err
	})
	if err != nil {
		return nil, err
	}
	return u, nil
}

type upload struct {
	backend.Upload
	retry *Retrier
}

func (u *upload) Put(ctx context.Context, n int, data []byte) error {
	return u.retry.Do(ctx, func() error { return u.Upload.Put(ctx, n, data) })
}

func (u *upload) Commit(ctx context.Context) error {
	return u.retry.Do(ctx, func() error { return u.Upload.Commit(ctx) })
}

func (u *upload) Abort(ctx context.Context) error {
	return u.retry.series(min(abortAttempts, u.retry.opt.Attempts)).run(ctx, func() error { return u.Upload.Abort(ctx) })
}
