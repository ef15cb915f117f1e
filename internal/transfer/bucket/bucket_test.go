package bucket_test

import (
	"fmt"
	"io"
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

func FuzzAddress(f *testing.F) {
	for _, address := range []string{
		"s3://b/p/q/?endpoint=host:9000/", "s3://b/a//b", "s3://b/%2e%2e/a", "s3://b/a%0a", "s3://b/" + strings.Repeat("p", 200),
		"s3://id:key@b", "s3://b?endpoint=http://id:key@h", "s3://b?endpoint=h?", "s3://b?endpoint=h%23x", "s3://b?endpoint=a&endpoint=b",
	} {
		f.Add(address)
	}
	f.Fuzz(func(t *testing.T, address string) {
		u, err := url.Parse(address)
		if err != nil {
			return
		}
		name, rest, query, err := bucket.ParseURL(u, "s3", "endpoint")
		if err != nil {
			return
		}
		if prefix, err := bucket.NewPrefix(name, rest); err == nil {
			key, _ := prefix.Key("a")
			back, ok := prefix.Name(key, "")
			if !ok || back != "a" || path.Clean("/"+key) != "/"+key || len(prefix)+contract.MaxName > 1000 || strings.ContainsAny(key, "\\\r\n\x00") {
				t.Errorf("the prefix %q was accepted", prefix)
			}
		}
		if endpoint, _ := bucket.Endpoint(query.Get("endpoint")); endpoint != "" {
			if u, err := url.Parse(endpoint + "/key"); err != nil || u.User != nil || u.Host == "" || !strings.HasSuffix(u.Path, "/key") {
				t.Errorf("the endpoint %q was accepted", endpoint)
			}
		}
	})
}

// FuzzRange has a server answer with any part of an object, or with all of it.
func FuzzRange(f *testing.F) {
	const object = "0123456789"
	f.Add(uint8(2), int8(3), "bytes 2-4/10")
	f.Add(uint8(2), int8(3), "")
	f.Add(uint8(2), int8(-1), "bytes 2-4/10")
	f.Add(uint8(2), int8(3), "bytes 1-4/10")
	f.Add(uint8(2), int8(-1), "bytes 2-0/1")
	f.Add(uint8(20), int8(0), "")
	f.Fuzz(func(t *testing.T, offset uint8, length int8, contentRange string) {
		body, first, last, total := object, 0, 0, len(object)
		if contentRange != "" {
			_, _ = fmt.Sscanf(contentRange, "bytes %d-%d/%d", &first, &last, &total)
			if body = ""; 0 <= first && first <= last && last < total && total <= len(object) {
				body = object[first : last+1]
			}
		}
		r, err := bucket.Range{Offset: int64(offset), Length: int64(length)}.Open(bucket.Reply{
			Body: io.NopCloser(strings.NewReader(body)), Size: int64(len(body)), ContentRange: contentRange,
		})
		if err != nil {
			return
		}
		got, err := io.ReadAll(r)
		if err != nil || contentRange != "" && length == 0 && len(got) == 0 {
			return
		}
		want := object[min(int(offset), total):total]
		if length >= 0 {
			want = want[:min(int(length), len(want))]
		}
		if string(got) != want || contentRange != "" && body == "" {
			t.Errorf("read %q; want %q", got, want)
		}
	})
}
