package layout

import (
	"context"
	"io"
	"sync"

	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// WithSpare returns l, with each file that it finds damaged read from spare instead.
func WithSpare(l, spare Layout) Layout { return spared{l, spare} }

type spared struct {
	Layout
	spare Layout
}

func (s spared) Close() {
	s.Layout.Close()
	s.spare.Close()
}

func (s spared) NewReader(folder string) Reader {
	return sparedReader{s.Layout.NewReader(folder), func() Reader { return s.spare.NewReader(folder) }}
}

type sparedReader struct {
	Reader
	newSpare func() Reader
}

func (r sparedReader) Fetch(ctx context.Context, files []*manifest.Entry) Fetched {
	return &sparedBatch{Fetched: r.Reader.Fetch(ctx, files), ctx: ctx, left: files, newSpare: r.newSpare}
}

// sparedBatch turns to the spare at its first damage and stays there, since neighbours share their fate.
type sparedBatch struct {
	Fetched
	ctx      context.Context
	left     []*manifest.Entry
	newSpare func() Reader
	spare    Reader
}

func (b *sparedBatch) Next(w io.Writer) error {
	defer func() { b.left = b.left[1:] }()
	out := &resumed{to: w}
	err := b.Fetched.Next(out)
	if b.spare != nil || !objectio.IsDamage(err) {
		return err
	}
	b.Fetched.Close()
	b.spare = b.newSpare()
	b.Fetched = b.spare.Fetch(b.ctx, b.left)
	// What has been written was authenticated, and is not written again.
	out.skip = out.written
	return b.Fetched.Next(out)
}

func (b *sparedBatch) Close() {
	if b.Fetched.Close(); b.spare != nil {
		b.spare.Close()
	}
}

type resumed struct {
	to            io.Writer
	written, skip int64
}

func (r *resumed) Write(p []byte) (int, error) {
	skipped := int(min(r.skip, int64(len(p))))
	if r.skip -= int64(skipped); skipped == len(p) {
		return skipped, nil
	}
	n, err := r.to.Write(p[skipped:])
	r.written += int64(n)
	return skipped + n, err
}

func (s spared) Open(ctx context.Context, folder string, e *manifest.Entry) (io.ReaderAt, error) {
	f := sparedFile{spare: sync.OnceValues(func() (io.ReaderAt, error) { return s.spare.Open(ctx, folder, e) })}
	var err error
	if f.ReaderAt, err = s.Layout.Open(ctx, folder, e); objectio.IsDamage(err) {
		return f.spare()
	}
	return f, err
}

type sparedFile struct {
	io.ReaderAt
	spare func() (io.ReaderAt, error)
}

func (f sparedFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.ReaderAt.ReadAt(p, offset)
	if !objectio.IsDamage(err) {
		return n, err
	}
	spare, err := f.spare()
	if err != nil {
		return n, err
	}
	return spare.ReadAt(p, offset)
}
