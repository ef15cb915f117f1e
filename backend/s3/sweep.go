package s3

import (
	"context"
	"errors"
	"io/fs"
	"iter"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/bucket"
)

func (s *store) Sweep(ctx context.Context, prefix string, drop func(backend.Leftover) bool) error {
	known, err := s.askHistory(ctx)
	if err != nil {
		return err
	}
	// The two kinds of leftover need different permissions: lacking one does not stop the other.
	removal := &bucket.Removal{Remove: s.remove}
	var versionsErr error
	if known != keepsNone {
		versionsErr = removal.Sweep(ctx, s.versions(ctx, prefix), drop)
		if known == wontSay && errors.Is(versionsErr, errors.ErrUnsupported) {
			versionsErr = nil
		}
	}
	if versionsErr != nil && !errors.Is(versionsErr, backend.ErrDenied) {
		return versionsErr
	}
	uploadsErr := s.sweepUploads(ctx, removal, prefix, drop)
	if versionsErr != nil {
		return versionsErr
	}
	return removal.Result(uploadsErr)
}

func (s *store) sweepUploads(ctx context.Context, removal *bucket.Removal, prefix string, drop func(backend.Leftover) bool) error {
	// Aborting waits for the end, since a store may not find its place after an upload that has gone.
	var doomed []bucket.Version
	for u, err := range s.uploads(ctx, prefix) {
		if err != nil {
			return err
		}
		object, err := s.measure(ctx, u)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil && !errors.Is(err, backend.ErrDenied) {
			return err
		}
		if drop(backend.Leftover{Object: object, Unfinished: true}) {
			doomed = append(doomed, u)
		}
	}
	return bucket.Each(ctx, doomed, func(ctx context.Context, u bucket.Version) error {
		return removal.Note(u.Name, s.retry.Do(ctx, func() error { return s.abort(ctx, u.Name, &u.ID) }))
	})
}

// uploads yields the unfinished uploads under prefix. MinIO finds them by a whole key or by
// none, so a store that shows nothing is asked again for those of the whole bucket.
func (s *store) uploads(ctx context.Context, prefix string) iter.Seq2[bucket.Version, error] {
	return func(yield func(bucket.Version, error) bool) {
		shown := false
		for u, err := range s.uploadsAt(ctx, s.under(prefix), prefix) {
			if shown = true; !yield(u, err) {
				return
			}
		}
		if shown || s.client.Load().Options().BaseEndpoint == nil || *s.under(prefix) == "" {
			return
		}
		for u, err := range s.uploadsAt(ctx, nil, prefix) {
			// A key may be confined to the vault.
			if errors.Is(err, backend.ErrDenied) || !yield(u, err) {
				return
			}
		}
	}
}

func (s *store) uploadsAt(ctx context.Context, asked *string, prefix string) iter.Seq2[bucket.Version, error] {
	return bucket.Pages(ctx, s.retry, func(at bucket.Cursor) ([]bucket.Version, bucket.Cursor, error) {
		out, err := s.client.Load().ListMultipartUploads(ctx, &s3.ListMultipartUploadsInput{
			Bucket: s.bucket, Prefix: asked, KeyMarker: optional(at.Key), UploadIdMarker: optional(at.ID),
		})
		if err != nil {
			return nil, at, s.explain("list unfinished uploads in", prefix, err)
		}
		var rows []bucket.Version
		for _, u := range out.Uploads {
			if object, ok := s.row(prefix, u.Key, nil, u.Initiated); ok {
				rows = append(rows, bucket.Version{Object: object, ID: aws.ToString(u.UploadId)})
			}
		}
		next, err := s.next(prefix, out.IsTruncated, out.NextKeyMarker, out.NextUploadIdMarker)
		return rows, next, err
	})
}

// measure adds up an upload's parts. The newest tells a slow upload from a dead one.
func (s *store) measure(ctx context.Context, u bucket.Version) (backend.Object, error) {
	return bucket.Total(u.Object, bucket.Pages(ctx, s.retry, func(at bucket.Cursor) ([]backend.Object, bucket.Cursor, error) {
		out, err := s.client.Load().ListParts(ctx, &s3.ListPartsInput{
			Bucket: s.bucket, Key: s.under(u.Name), UploadId: &u.ID, PartNumberMarker: optional(at.Key),
		})
		if replyOf(err).is("NoSuchUpload") {
			return nil, at, fs.ErrNotExist
		}
		if err != nil {
			return nil, at, s.explain("list the parts of", u.Name, err)
		}
		var rows []backend.Object
		for _, p := range out.Parts {
			rows = append(rows, backend.Object{Size: aws.ToInt64(p.Size), Modified: aws.ToTime(p.LastModified)})
		}
		next, err := s.next(u.Name, out.IsTruncated, out.NextPartNumberMarker, nil)
		return rows, next, err
	}))
}
