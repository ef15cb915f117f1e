package rclone

import (
	"bytes"
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strings"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

func (s *store) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if err := contract.CheckName(name); err != nil {
		return nil, err
	}
	if offset < 0 {
		return nil, hint.Errorf(fs.ErrInvalid, "cannot read %s from offset %d", name, offset)
	}
	want := bucket.Range{Offset: offset, Length: length}
	reply, err := s.send(ctx, http.MethodGet, "["+alias+"]/"+name, want.Header(), nil)
	if err != nil {
		return nil, s.explain("read", name, err)
	}
	// Past the end, rclone names the object's size and then fails in one of several ways.
	var first, last, size int64
	contentRange := reply.Header.Get("Content-Range")
	if _, err := fmt.Sscanf(contentRange, "bytes %d-%d/%d", &first, &last, &size); err == nil && offset >= size && size >= 0 {
		return bucket.Nothing(), reply.Body.Close()
	}
	if reply.StatusCode >= http.StatusMultipleChoices {
		defer reply.Body.Close()
		if err = failureOf(reply); isAbsence(err) {
			return nil, hint.Errorf(fs.ErrNotExist, "%s is missing", s.place(name))
		}
		return nil, s.explain("read", name, err)
	}
	// Only the key file is ever replaced, and it is too small for its download to be resumed.
	version := reply.Header.Get("Last-Modified") + fmt.Sprint(" ", max(size, reply.ContentLength))
	body, err := want.Open(bucket.Reply{Body: download{reply.Body}, Size: reply.ContentLength, ContentRange: contentRange, Version: version})
	if whole := offset == 0 && (contentRange == "" || last == size-1); err != nil || !whole || length == 0 || reply.ContentLength > largestKeyFile || strings.Contains(name, "/") {
		return body, err
	}
	defer body.Close()
	return s.confirmed(ctx, name, body)
}

const largestKeyFile = 1 << 20

// confirmed reads all of an object that may be the key file, and compares it with what is there
// now. Rclone asks for the size first, and would cut a newer, longer version down to it.
func (s *store) confirmed(ctx context.Context, name string, body io.Reader) (io.ReadCloser, error) {
	data, err := io.ReadAll(body)
	if err != nil {
		return nil, err
	}
	var now struct {
		Item struct {
			Size   int
			Hashes struct{ MD5 string }
		}
	}
	in := params{"fs": alias, "remote": name, "opt": params{"filesOnly": true, "hashTypes": []string{"md5"}}}
	if err := s.call(ctx, "operations/stat", in, &now); err != nil {
		return nil, s.explain("read", name, err)
	}
	if sum := now.Item.Hashes.MD5; now.Item.Size != len(data) || sum != "" && !strings.EqualFold(sum, fmt.Sprintf("%x", md5.Sum(data))) {
		return nil, retry.Transient(fmt.Errorf("%s was replaced while it was being read", s.place(name)))
	}
	return io.NopCloser(bytes.NewReader(data)), nil
}

// download makes any break worth another attempt.
type download struct{ io.ReadCloser }

func (d download) Read(p []byte) (int, error) {
	n, err := d.ReadCloser.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = retry.Transient(errors.New("rclone broke off the download: " + err.Error()))
	}
	return n, err
}
