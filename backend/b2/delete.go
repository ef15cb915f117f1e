package b2

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"strconv"
	"time"

	"github.com/Backblaze/blazer/base"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/bucket"
)

// Delete does not hide what it may not delete: that would free nothing, and pass for success.
func (s *store) Delete(ctx context.Context, names ...string) error {
	removal := &bucket.Removal{Remove: s.remove}
	return removal.Result(removal.Delete(ctx, names, s.versionsOf))
}

func (s *store) remove(ctx context.Context, removal *bucket.Removal, batch []bucket.Version) error {
	return bucket.Each(ctx, batch, func(ctx context.Context, v bucket.Version) error {
		err := s.retried(ctx, "delete", v.Name, func(x *exchange, b *base.Bucket) error {
			return b.File(v.ID, string(s.prefix)+v.Name).DeleteFileVersion(x)
		})
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return removal.Note(v.Name, err)
	})
}

func (s *store) Sweep(ctx context.Context, prefix string, drop func(backend.Leftover) bool) error {
	removal := &bucket.Removal{Remove: s.remove}
	if err := removal.Sweep(ctx, s.versions(ctx, prefix), drop); err != nil {
		return err
	}
	for u, err := range s.unfinished(ctx, prefix) {
		if err != nil {
			return err
		}
		object, err := s.measure(ctx, u)
		switch {
		case ended(err):
		case err != nil && !errors.Is(err, backend.ErrDenied):
			return err
		case drop(backend.Leftover{Object: object, Unfinished: true}):
			if err := removal.Note(u.Name, s.retry.Do(ctx, func() error { return s.cancel(ctx, u.Name, u.ID) })); err != nil {
				return err
			}
		}
	}
	return removal.Result(nil)
}

// unfinished yields the large files under prefix that were started and no more.
func (s *store) unfinished(ctx context.Context, prefix string) iter.Seq2[bucket.Version, error] {
	const pageSize = 100 // The most that this call allows.
	return bucket.Pages(ctx, s.retry, func(at bucket.Cursor) (rows []bucket.Version, next bucket.Cursor, err error) {
		var files []*base.File
		err = s.call(ctx, "list unfinished uploads in", prefix, func(x *exchange, b *base.Bucket) (err error) {
			// blazer sends no prefix, which a restricted key needs.
			x.alsoSend = map[string]any{"namePrefix": string(s.prefix) + prefix}
			files, next.ID, err = b.ListUnfinishedLargeFiles(x, pageSize, at.ID)
			return err
		})
		for _, file := range files {
			if object, ok := s.row(prefix, file); ok {
				rows = append(rows, bucket.Version{Object: object, ID: file.ID})
			}
		}
		return rows, next, err
	})
}

// ended reports whether err says that a large file has been finished or cancelled.
func ended(err error) bool { return errors.Is(err, errRejected) || errors.Is(err, fs.ErrNotExist) }

func (s *store) cancel(ctx context.Context, name, id string) error {
	err := s.call(ctx, "discard the unfinished", name, func(x *exchange, b *base.Bucket) error {
		return b.File(id, "").AsLargeFile().CancelLargeFile(x)
	})
	if ended(err) {
		return nil
	}
	if !errors.Is(err, backend.ErrDenied) {
		return err
	}
	// A file that is gone is in no bucket, so a key for one bucket may be refused it.
	for u, listErr := range s.unfinished(ctx, name) {
		if listErr != nil || u.ID == id {
			return err
		}
	}
	return nil
}

// measure adds up a large file's parts. The newest tells a slow upload from a dead one.
func (s *store) measure(ctx context.Context, u bucket.Version) (backend.Object, error) {
	return bucket.Total(u.Object, bucket.Pages(ctx, s.retry, func(at bucket.Cursor) (rows []backend.Object, next bucket.Cursor, err error) {
		var reply struct {
			Parts          []struct{ ContentLength, UploadTimestamp int64 }
			NextPartNumber int
		}
		first, _ := strconv.Atoi(at.Key) // The first page has no number.
		err = s.call(ctx, "list the parts of", u.Name, func(x *exchange, b *base.Bucket) error {
			x.alsoDecode = &reply
			_, _, err := b.File(u.ID, "").ListParts(x, max(first, 1), bucket.BatchSize)
			return err
		})
		for _, part := range reply.Parts {
			rows = append(rows, backend.Object{Size: part.ContentLength, Modified: time.UnixMilli(part.UploadTimestamp)})
		}
		if reply.NextPartNumber > 0 {
			next.Key = strconv.Itoa(reply.NextPartNumber)
		}
		return rows, next, err
	}))
}
