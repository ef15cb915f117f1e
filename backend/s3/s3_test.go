package s3_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/s3"
	c "github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/faultproxy"
	"github.com/quire-backup/quire/internal/dev/s3server"
	"github.com/quire-backup/quire/internal/transfer/bucket"
)

func openURL(ctx context.Context, u *url.URL) (backend.Backend, error) {
	cfg, err := s3.ParseURL(u)
	if err != nil {
		return nil, err
	}
	return s3.Open(ctx, cfg)
}

func start(t *testing.T, opt s3server.Options) *s3server.Server {
	server := s3server.Start(t, opt)
	setEnv(t, server)
	return server
}

func setEnv(t testing.TB, server *s3server.Server) {
	for _, setting := range server.Env() {
		name, value, _ := strings.Cut(setting, "=")
		t.Setenv(name, value)
	}
}

// withoutKeys removes every source of credentials that start leaves.
func withoutKeys(t *testing.T) {
	for _, name := range []string{"ACCESS_KEY_ID", "CONTAINER_CREDENTIALS_FULL_URI", "CONTAINER_CREDENTIALS_RELATIVE_URI", "WEB_IDENTITY_TOKEN_FILE"} {
		t.Setenv("AWS_"+name, "")
	}
}

// open opens a new prefix, with whatever else rest adds to the address.
func open(t *testing.T, endpoint, rest string) backend.Backend {
	return openAt(t, "s3://"+s3server.Bucket+"/my vaults/"+rand.Text()+"?endpoint="+endpoint+rest)
}

func openAt(t *testing.T, address string) backend.Backend {
	u, err := url.Parse(address)
	c.Must(t, err)
	b, err := openURL(c.Hasty(t), u)
	c.Must(t, err)
	t.Cleanup(func() { c.Must(t, b.Close()) })
	return b
}

func TestConformance(t *testing.T) {
	for name, opt := range map[string]s3server.Options{"HTTP": {}, "TLSWithVersions": {TLS: true, Versioning: true}} {
		t.Run(name, func(t *testing.T) {
			server := start(t, opt)
			c.Run(t, func(t *testing.T) backend.Backend { return open(t, server.Endpoint, "") })
		})
	}
}

func TestConformanceUnderFaults(t *testing.T) {
	proxy := faultproxy.Start(t, start(t, s3server.Options{}).Endpoint, faultproxy.Options{Rate: 0.2, Seed: 1, StallFor: 1e6})
	c.Run(t, func(t *testing.T) backend.Backend { return open(t, proxy.Endpoint, "") })
	t.Log(proxy.Injected())
}

func TestEachFaultAtEachOperation(t *testing.T) {
	server := start(t, s3server.Options{Versioning: true})
	c.EachFault(t, server.Endpoint, 136, func(ctx context.Context, endpoint string) (backend.Backend, error) {
		return s3.Open(ctx, s3.Config{Bucket: s3server.Bucket, Prefix: rand.Text(), Endpoint: endpoint})
	})
}

func TestManyObjectsAndWhatTheyCost(t *testing.T) {
	proxy := faultproxy.Start(t, start(t, s3server.Options{}).Endpoint, faultproxy.Options{})
	address := "s3://" + s3server.Bucket + "?endpoint=" + proxy.Endpoint
	b := openAt(t, address)
	counter, _ := backend.As[backend.RequestCounter](b)
	var total int64
	costs := func(what string, want int64, err error) {
		t.Helper()
		c.Must(t, err)
		if total += want; counter.Requests() != total || proxy.Requests() != total {
			t.Fatalf("after %s: %d requests counted, %d seen; want %d", what, counter.Requests(), proxy.Requests(), total)
		}
	}
	costs("Open", 0, nil)
	names := make([]string, 1003)
	for i := range names {
		names[i] = fmt.Sprint("n", i)
	}
	costs("Put", 1003, bucket.Each(t.Context(), names, func(_ context.Context, name string) error { return c.Put(t, b, name) }))
	_, err := c.Read(t, b, "n1", 1, 1)
	costs("Get", 1, err)
	proxy.Next(faultproxy.EmptyPage, faultproxy.ServerError)
	listed, err := c.Names(t, b, "")
	costs("List", 2+2, err)
	costs("Delete", 1+1, b.Delete(t.Context(), "absent", "absent2"))

	old, err := c.Names(t, openAt(t, address+"&list=v1"), "")
	if err != nil || len(listed) != len(names) || len(old) != len(names) {
		t.Errorf("listed %d, and %d with the older call (%v)", len(listed), len(old), err)
	}
	proxy.Next(faultproxy.ErrorIn200)
	c.Must(t, b.Delete(t.Context(), names...))
	if left, err := c.Names(t, b, ""); err != nil || len(left) > 0 {
		t.Errorf("Delete left %d (%v)", len(left), err)
	}
}

func TestObjectLock(t *testing.T) {
	c.Undeletable(t, open(t, start(t, s3server.Options{ObjectLock: true}).Endpoint, ""), backend.ErrLocked)
}

func TestHiddenObjectsStayHidden(t *testing.T) {
	server := start(t, s3server.Options{Versioning: true})
	c.Hidden(t, openAt(t, server.URL("")), func(name string) error {
		_, err := server.Client.DeleteObject(t.Context(), &sdk.DeleteObjectInput{Bucket: aws.String(s3server.Bucket), Key: &name})
		return err
	})
}
