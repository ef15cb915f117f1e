package throttle

import (
	"context"
	"io"

	"github.com/quire-backup/quire/backend"
)

// Wrap limits the objects that b stores and reads to up and down bytes a second. Zero is no limit.
func Wrap(b backend.Backend, up, down int64) backend.Backend {
	limits := Limits{newLimit(up), newLimit(down)}
	if limits == (Limits{}) {
		return b
	}
	if _, ok := backend.As[SelfPacing](b); ok {
		return &limited{Backend: b, wire: limits}
	}
	return &limited{Backend: b, here: limits}
}

type limited struct {
	backend.Backend
	// Either wire is handed down or here is applied; the other is empty.
	wire, here Limits
}

func (b *limited) Unwrap() backend.Backend { return b.Backend }

func (b *limited) handDown(ctx context.Context) context.Context {
	return context.WithValue(ctx, limitsKey{}, b.wire)
}

func (b *limited) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	if err := b.here.Up.Wait(ctx, len(data)); err != nil {
		return err
	}
	return b.Backend.Put(b.handDown(ctx), name, data, opt)
}

func (b *limited) Begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (backend.Upload, error) {
	u, err := b.Backend.Begin(ctx, name, size, opt)
	if err != nil {
		return nil, err
	}
	return upload{u, b}, nil
}

type upload struct {
	backend.Upload
	to *limited
}

func (u upload) Put(ctx context.Context, n int, data []byte) error {
	if err := u.to.here.Up.Wait(ctx, len(data)); err != nil {
		return err
	}
	return u.Upload.Put(u.to.handDown(ctx), n, data)
}

func (b *limited) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	body, err := b.Backend.Get(b.handDown(ctx), name, offset, length)
	if err != nil {
		return nil, err
	}
	return download{body, ctx, b.here.Down}, nil
}

type download struct {
	io.ReadCloser
	ctx   context.Context
	limit *Limit
}

func (d download) Read(p []byte) (int, error) {
	n, err := d.ReadCloser.Read(d.limit.Clip(p))
	if stopped := d.limit.Wait(d.ctx, n); stopped != nil {
		return n, stopped
	}
	return n, err
}
