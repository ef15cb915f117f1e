package s3

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsmiddleware "github.com/aws/aws-sdk-go-v2/aws/middleware"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/httpclient"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

const (
	// metadataRoom is S3's 2 KB less what uploadTag takes.
	metadataRoom = 1900
	// uploadTag names the metadata by which Commit knows its own object.
	uploadTag = "upload-tag"
)

func contentMD5(data []byte) *string {
	sum := md5.Sum(data)
	return aws.String(base64.StdEncoding.EncodeToString(sum[:]))
}

// metadata spells keys with hyphens, since proxies drop headers that hold underscores.
func metadata(opt backend.PutOptions) map[string]string {
	items := map[string]string{}
	cost := func(key, value string) int { return len("x-amz-meta-") + len(key) + len(value) }
	for key, value := range bucket.FitMetadata(opt.Metadata, metadataRoom, cost) {
		items[strings.ReplaceAll(key, "_", "-")] = value
	}
	return items
}

func (s *store) classFor(opt backend.PutOptions) types.StorageClass {
	if opt.Contents {
		return s.class
	}
	return ""
}

func (s *store) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	key, err := s.prefix.Key(name)
	if err != nil {
		return err
	}
	growStack()
	out, err := s.client.Load().PutObject(ctx, &s3.PutObjectInput{
		Bucket: s.bucket, Key: &key, Metadata: metadata(opt), StorageClass: s.classFor(opt),
		Body: bytes.NewReader(data), ContentLength: aws.Int64(int64(len(data))), ContentMD5: contentMD5(data),
	}, unsignedPayload)
	if err == nil && out.ETag == nil {
		return s.unconfirmed(name)
	}
	return s.explain("write", name, err)
}

// unconfirmed is for a 200 that names no object, as a proxy's sign-in page would be.
func (s *store) unconfirmed(name string) error {
	return retry.Transient(fmt.Errorf("%s: the reply does not confirm it", s.cannot("write", name)))
}

type upload struct {
	*contract.Parts
	store     *store
	name, tag string
	key, id   *string
	committed bool
}

func (s *store) Begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (backend.Upload, error) {
	u, err := s.begin(ctx, name, size, metadata(opt), s.classFor(opt))
	if err != nil {
		return nil, err
	}
	return u, nil
}

func (s *store) begin(ctx context.Context, name string, size int64, given map[string]string, class types.StorageClass) (*upload, error) {
	key, err := s.prefix.Key(name)
	if err != nil {
		return nil, err
	}
	u := &upload{store: s, name: name, key: &key, tag: rand.Text()}
	if err := u.cut(size, ""); err != nil {
		return nil, err
	}
	items := map[string]string{}
	maps.Copy(items, given)
	items[uploadTag] = u.tag
	out, err := s.client.Load().CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{
		Bucket: s.bucket, Key: &key, Metadata: items, StorageClass: class,
	})
	if err != nil {
		return nil, s.explain("write", name, err)
	}
	if u.id = out.UploadId; aws.ToString(u.id) == "" {
		return nil, s.unconfirmed(name)
	}
	if response, ok := awsmiddleware.GetRawResponse(out.ResultMetadata).(*smithyhttp.Response); ok {
		if err := u.cut(size, response.Header.Get("Server")); err != nil {
			_ = u.Abort(ctx) // A prune clears what stays.
			return nil, err
		}
	}
	return u, nil
}

// cut chooses the parts. Server is what the store calls itself, if that is known.
func (u *upload) cut(size int64, server string) (err error) {
	host := ""
	if endpoint, err := url.Parse(aws.ToString(u.store.client.Load().Options().BaseEndpoint)); err == nil {
		host = endpoint.Hostname()
	}
	if u.Parts, err = contract.NewParts(u.name, size, mostParts(size, host, server)); err == nil && u.PartSize() > maxPartSize {
		return hint.Errorf(backend.ErrRejected, "%s: %d bytes are more than an object can hold", u.store.cannot("write", u.name), size)
	}
	return err
}

// explain keeps an upload that has gone from passing for a missing object.
func (u *upload) explain(err error) error {
	if replyOf(err).is("NoSuchUpload", "NoSuchKey") {
		return fmt.Errorf("%s: the store no longer has its unfinished upload", u.store.cannot("write", u.name))
	}
	return u.store.explain("write", u.name, err)
}

func (u *upload) Put(ctx context.Context, n int, data []byte) error {
	if err := u.Expect(n, len(data)); err != nil {
		return err
	}
	out, err := u.store.client.Load().UploadPart(ctx, &s3.UploadPartInput{
		Bucket: u.store.bucket, Key: u.key, UploadId: u.id, PartNumber: aws.Int32(int32(n + 1)),
		Body: bytes.NewReader(data), ContentLength: aws.Int64(int64(len(data))), ContentMD5: contentMD5(data),
	}, unsignedPayload)
	if err != nil {
		return u.explain(err)
	}
	if out.ETag == nil {
		return u.store.unconfirmed(u.name)
	}
	u.Record(n, *out.ETag)
	return nil
}

func (u *upload) Commit(ctx context.Context) error {
	etags, err := u.Receipts()
	if err != nil {
		return err
	}
	list := make([]types.CompletedPart, len(etags))
	for i := range etags {
		list[i] = types.CompletedPart{PartNumber: aws.Int32(int32(i + 1)), ETag: &etags[i]}
	}
	_, err = u.store.client.Load().CompleteMultipartUpload(httpclient.Joining(ctx, u.Size()), &s3.CompleteMultipartUploadInput{
		Bucket: u.store.bucket, Key: u.key, UploadId: u.id, MultipartUpload: &types.CompletedMultipartUpload{Parts: list},
	})
	if err != nil && !replyOf(err).is("NoSuchUpload", "InvalidPart") {
		return u.explain(err)
	}
	// Only the object itself is proof. An earlier attempt may have succeeded unheard, and
	// versitygw answers a second one with success while the first is still at work.
	switch object, headErr := u.store.head(ctx, u.name); {
	case headErr == nil && object.Metadata[uploadTag] == u.tag:
		u.committed = true
		return nil
	case headErr != nil && !errors.Is(headErr, fs.ErrNotExist):
		return headErr
	case err == nil:
		return u.store.unconfirmed(u.name)
	}
	return u.explain(err)
}

func (u *upload) Abort(ctx context.Context) error {
	if u.committed {
		return nil
	}
	return u.store.abort(ctx, u.name, u.id)
}

func (s *store) abort(ctx context.Context, name string, id *string) error {
	_, err := s.client.Load().AbortMultipartUpload(ctx, &s3.AbortMultipartUploadInput{
		Bucket: s.bucket, Key: aws.String(string(s.prefix) + name), UploadId: id,
	})
	if replyOf(err).is("NoSuchUpload", "NoSuchKey") {
		return nil
	}
	return s.explain("discard the unfinished", name, err)
}
