package s3

import (
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/quire-backup/quire/internal/transfer/bucket"
)

func (s *store) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	return s.get(ctx, name, nil, offset, length)
}

func (s *store) get(ctx context.Context, name string, version *string, offset, length int64) (io.ReadCloser, error) {
	key, err := s.prefix.Key(name)
	if err != nil {
		return nil, err
	}
	if offset < 0 {
		return nil, fmt.Errorf("cannot read %s from offset %d", name, offset)
	}
	growStack()
	want := bucket.Range{Offset: offset, Length: length}
	out, err := s.client.Load().GetObject(ctx, &s3.GetObjectInput{Bucket: s.bucket, Key: &key, VersionId: version, Range: optional(want.Header())})
	if replyOf(err).status == http.StatusRequestedRangeNotSatisfiable {
		return bucket.Nothing(), nil
	}
	if err != nil {
		return nil, s.explain("read", name, err)
	}
	size := int64(-1)
	if out.ContentLength != nil {
		size = *out.ContentLength
	}
	// SeaweedFS answers for a key that is only the start of others, with nothing and an empty tag.
	if size == 0 && aws.ToString(out.ETag) == `""` {
		_ = out.Body.Close()
		return nil, s.refusal("read", name, reply{status: http.StatusNotFound, code: "NoSuchKey"})
	}
	return want.Open(bucket.Reply{Body: out.Body, Size: size, ContentRange: aws.ToString(out.ContentRange), Version: aws.ToString(out.ETag)})
}

func optional(value string) *string {
	if value == "" {
		return nil
	}
	return &value
}

// head describes an object. The reply has no body, so a 404 does not say what is missing:
// it is only for callers that have already met the bucket.
func (s *store) head(ctx context.Context, name string) (*s3.HeadObjectOutput, error) {
	return s.headVersion(ctx, name, nil)
}

func (s *store) headVersion(ctx context.Context, name string, version *string) (out *s3.HeadObjectOutput, err error) {
	key, err := s.prefix.Key(name)
	if err != nil {
		return nil, err
	}
	err = s.retry.Do(ctx, func() (err error) {
		out, err = s.client.Load().HeadObject(ctx, &s3.HeadObjectInput{Bucket: s.bucket, Key: &key, VersionId: version})
		if replyOf(err).status == http.StatusNotFound {
			return s.refusal("find", name, reply{status: http.StatusNotFound, code: "NoSuchKey"})
		}
		// A reply to HEAD has no body to say that it was a timeout or an expired token.
		unexplained := replyOf(err).status == http.StatusBadRequest
		if unexplained && s.renew != nil {
			s.renew()
		}
		return transientIf(unexplained, s.explain("find", name, err))
	})
	return out, err
}
