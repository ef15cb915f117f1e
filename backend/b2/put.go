package b2

import (
	"bytes"
	"context"
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"net/url"
	"sync"

	"github.com/Backblaze/blazer/base"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/httpclient"
)

const (
	contentType = "application/octet-stream"
	maxParts    = 10000
	maxPartSize = 5_000_000_000
	// headerRoom is what a bucket with Object Lock or encryption allows for a name and its metadata.
	headerRoom = 2048
)

// pool holds upload addresses that are not in use. Each takes one upload at a time.
type pool[T any] struct {
	mu   sync.Mutex
	idle []T
}

// send uploads through an idle address or a new one, which goes back to the pool only if it worked.
func send[T any](ctx context.Context, s *store, name string, p *pool[T], fetch func(*exchange, *base.Bucket) (T, error), use func(*exchange, T) error) error {
	var address T
	p.mu.Lock()
	n := len(p.idle)
	if n > 0 {
		address, p.idle = p.idle[n-1], p.idle[:n-1]
	}
	p.mu.Unlock()
	if n == 0 {
		err := s.call(ctx, "write", name, func(x *exchange, b *base.Bucket) (err error) {
			address, err = fetch(x, b)
			return err
		})
		if err != nil {
			return err
		}
	}
	x := &exchange{Context: ctx}
	err := s.explain("write", name, x, use(x, address))
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		p.idle = append(p.idle, address)
	} else if n > 0 {
		// The idle ones are as old, and trying each in turn would use up the attempts.
		p.idle = nil
	}
	return err
}

func contentSHA1(data []byte) string {
	sum := sha1.Sum(data)
	return hex.EncodeToString(sum[:])
}

func fileInfo(key string, opt backend.PutOptions) map[string]string {
	cost := func(key, value string) int { return len("X-Bz-Info-: \r\n") + len(key) + len(url.QueryEscape(value)) }
	return bucket.FitMetadata(opt.Metadata, headerRoom-cost("File-Name", key), cost)
}

func (s *store) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	key, err := s.prefix.Key(name)
	if err != nil {
		return err
	}
	sum := contentSHA1(data)
	return send(ctx, s, name, &s.urls,
		func(x *exchange, b *base.Bucket) (*base.URL, error) { return b.GetUploadURL(x) },
		func(x *exchange, address *base.URL) error {
			_, err := address.UploadFile(x, bytes.NewReader(data), len(data), key, contentType, sum, fileInfo(key, opt))
			return err
		})
}

// upload is a large file.
//
// It has no large_file_sha1. That must be given at the start, which would take reading and
// sealing the file twice under one key, and B2 stores it unchecked. What B2 does check is
// the SHA-1 of each part as it arrives, and the whole list of them at the end.
type upload struct {
	*contract.Parts
	store     *store
	name, id  string
	urls      pool[*base.FileChunk]
	committed bool
}

func (s *store) Begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (backend.Upload, error) {
	u, err := s.begin(ctx, name, size, opt)
	if err != nil {
		return nil, err
	}
	return u, nil
}

func (s *store) begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (*upload, error) {
	key, err := s.prefix.Key(name)
	if err != nil {
		return nil, err
	}
	u := &upload{store: s, name: name}
	if u.Parts, err = contract.NewParts(name, size, maxParts); err != nil {
		return nil, err
	}
	if u.PartSize() > maxPartSize {
		return nil, hint.Errorf(backend.ErrRejected, "%s: %d bytes are more than an object can hold", s.cannot("write", name), size)
	}
	err = s.call(ctx, "write", name, func(x *exchange, b *base.Bucket) error {
		file, err := b.StartLargeFile(x, key, contentType, fileInfo(key, opt))
		if err == nil {
			u.id = file.ID
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return u, nil
}

func (u *upload) Put(ctx context.Context, n int, data []byte) error {
	if err := u.Expect(n, len(data)); err != nil {
		return err
	}
	sum := contentSHA1(data)
	err := send(ctx, u.store, u.name, &u.urls,
		func(x *exchange, b *base.Bucket) (*base.FileChunk, error) {
			return b.File(u.id, "").CompileParts(0, nil).GetUploadPartURL(x)
		},
		func(x *exchange, address *base.FileChunk) error {
			_, err := address.UploadPart(x, bytes.NewReader(data), sum, len(data), n+1)
			return err
		})
	if err == nil {
		u.Record(n, sum)
	}
	return err
}

func (u *upload) Commit(ctx context.Context) error {
	sums, err := u.Receipts()
	if err != nil {
		return err
	}
	byNumber := map[int]string{}
	for i, sum := range sums {
		byNumber[i+1] = sum
	}
	err = u.store.call(httpclient.Joining(ctx, u.Size()), "write", u.name, func(x *exchange, b *base.Bucket) error {
		_, err := b.File(u.id, "").CompileParts(0, byNumber).FinishLargeFile(x)
		return err
	})
	if errors.Is(err, errRejected) {
		// An earlier attempt may have succeeded unheard. A large file keeps its id when it is finished.
		found, listErr := u.store.versionsOf(ctx, u.name)
		if listErr != nil {
			return listErr
		}
		for _, v := range found {
			if v.ID == u.id {
				err = nil
			}
		}
	}
	u.committed = err == nil
	return err
}

func (u *upload) Abort(ctx context.Context) error {
	if u.committed {
		return nil
	}
	return u.store.cancel(ctx, u.name, u.id)
}
