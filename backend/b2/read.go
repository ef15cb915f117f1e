package b2

import (
	"context"
	"crypto/sha1"
	"fmt"
	"io"
	"iter"
	"net/http"

	"github.com/Backblaze/blazer/base"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/bucket"
)

// What a row of a listing is.
const (
	actionUpload = "upload"
	actionHide   = "hide"
)

func (s *store) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	return s.get(ctx, name, "", offset, length)
}

// get reads the version with the given id, or the current one.
func (s *store) get(ctx context.Context, name, id string, offset, length int64) (io.ReadCloser, error) {
	key, err := s.prefix.Key(name)
	if err != nil {
		return nil, err
	}
	if offset < 0 {
		return nil, fmt.Errorf("cannot read %s from offset %d", name, offset)
	}
	want := bucket.Range{Offset: offset, Length: length}
	var reply bucket.Reply
	err = s.call(ctx, "read", name, func(x *exchange, b *base.Bucket) error {
		x.version = id
		file, err := b.DownloadFileByName(x, key, offset, want.Count(), false)
		if status, _ := base.Code(err); status == http.StatusRequestedRangeNotSatisfiable {
			return nil
		}
		if err == nil {
			reply = bucket.Reply{Body: file, Size: int64(file.ContentLength), ContentRange: x.header.Get("Content-Range"), Version: file.ID}
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if reply.Body == nil {
		return bucket.Nothing(), nil
	}
	return want.Open(reply)
}

func (s *store) row(prefix string, file *base.File) (backend.Object, bool) {
	name, ok := s.prefix.Name(file.Name, prefix)
	return backend.Object{Name: name, Size: file.Size, Modified: file.Timestamp}, ok
}

func (s *store) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return bucket.Pages(ctx, s.retry, func(at bucket.Cursor) (rows []backend.Object, next bucket.Cursor, err error) {
		var files []*base.File
		err = s.call(ctx, "list", prefix, func(x *exchange, b *base.Bucket) (err error) {
			files, next.Key, err = b.ListFileNames(x, bucket.BatchSize, at.Key, string(s.prefix)+prefix, "")
			return err
		})
		for _, file := range files {
			if object, ok := s.row(prefix, file); ok && file.Status == actionUpload {
				rows = append(rows, object)
			}
		}
		return rows, next, err
	})
}

// versions yields the versions and markers under prefix, in order of their names.
func (s *store) versions(ctx context.Context, prefix string) iter.Seq2[bucket.Version, error] {
	var previous string
	return bucket.Pages(ctx, s.retry, func(at bucket.Cursor) (rows []bucket.Version, next bucket.Cursor, err error) {
		var files []*base.File
		var reply struct{ Files []described }
		err = s.call(ctx, "list the versions of", prefix, func(x *exchange, b *base.Bucket) (err error) {
			x.alsoDecode = &reply
			files, next.Key, next.ID, err = b.ListFileVersions(x, bucket.BatchSize, at.Key, at.ID, string(s.prefix)+prefix, "")
			return err
		})
		for i, file := range files {
			object, ok := s.row(prefix, file)
			v := bucket.Version{Object: object, ID: file.ID, Marker: file.Status == actionHide, Lock: reply.Files[i].lock()}
			// A large file has "none", and a sum that B2 has not checked starts with "unverified:".
			if len(file.Info.SHA1) == 2*sha1.Size {
				v.Digest = file.Info.SHA1
			}
			if ok && (file.Status == actionUpload || v.Marker) {
				// Each name's versions come newest first.
				v.Latest, previous = v.Name != previous, v.Name
				rows = append(rows, v)
			}
		}
		return rows, next, err
	})
}

func (s *store) versionsOf(ctx context.Context, name string) ([]bucket.Version, error) {
	return bucket.Named(name, s.versions(ctx, name))
}
