package b2

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"

	"github.com/Backblaze/blazer/base"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/httpclient"
)

type fields = map[string]any

// post makes one attempt at a call that blazer lacks, in the place of one that changes nothing.
func (s *store) post(ctx context.Context, verb, name, call string, request fields, reply any) error {
	return s.call(ctx, verb, name, func(x *exchange, b *base.Bucket) error {
		x.instead, x.alsoSend, x.alsoDecode = call, request, reply
		_, err := b.File("", "").GetFileInfo(x)
		return err
	})
}

// Versions implements bucket.Versioned.
func (s *store) Versions(ctx context.Context, prefix string) iter.Seq2[bucket.Version, error] {
	return s.versions(ctx, prefix)
}

// GetVersion implements bucket.Versioned.
func (s *store) GetVersion(ctx context.Context, v bucket.Version, offset, length int64) (io.ReadCloser, error) {
	return s.retry.Download(ctx, v.Name, offset, length, func(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
		return s.get(ctx, name, v.ID, offset, length)
	})
}

// Hide implements bucket.Versioned.
func (s *store) Hide(ctx context.Context, name string) error {
	err := s.retried(ctx, "hide", name, func(x *exchange, b *base.Bucket) error {
		_, err := b.HideFile(x, string(s.prefix)+name)
		if _, code, _ := base.MsgCode(err); code == "already_hidden" {
			return nil
		}
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Revive implements bucket.Versioned.
func (s *store) Revive(ctx context.Context, v bucket.Version) error {
	const verb = "copy back"
	// Only a large file has no SHA-1, and only a large file can be over the 5 GB that one request takes.
	if v.Size < maxPartSize && (v.Digest != "" || v.Size <= backend.MaxPut) {
		return s.retry.Do(ctx, func() error {
			return s.post(httpclient.Joining(ctx, v.Size), verb, v.Name, "b2_copy_file", fields{"sourceFileId": v.ID, "fileName": string(s.prefix) + v.Name}, nil)
		})
	}
	var u *upload
	err := s.retry.Do(ctx, func() (err error) {
		var old struct{ FileInfo map[string]string }
		if err = s.post(ctx, verb, v.Name, "b2_get_file_info", fields{"fileId": v.ID}, &old); err == nil {
			u, err = s.begin(ctx, v.Name, v.Size, backend.PutOptions{Metadata: old.FileInfo})
		}
		return err
	})
	if err != nil {
		return err
	}
	return bucket.CopyParts(ctx, u, u.Parts, s.retry.Do, func(ctx context.Context, n int, from bucket.Range) (string, error) {
		var part struct{ ContentSha1 string }
		err := s.post(httpclient.Joining(ctx, from.Length), verb, v.Name, "b2_copy_part",
			fields{"sourceFileId": v.ID, "largeFileId": u.id, "partNumber": n + 1, "range": from.Header()}, &part)
		return part.ContentSha1, err
	})
}
