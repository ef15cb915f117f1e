package s3_test

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/s3"
	c "github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/faultproxy"
	"github.com/quire-backup/quire/internal/dev/s3server"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

func TestFinalRefusalsGetTheirKindAndNoRetry(t *testing.T) {
	server := start(t, s3server.Options{})
	for _, test := range []struct {
		status        int
		code, message string
		want          error
	}{
		{403, "AccessDenied", "Access Denied", backend.ErrDenied},
		{401, "Unauthorized", "", backend.ErrDenied},
		{400, "ExpiredToken", "", backend.ErrDenied},
		{403, "QuotaExceeded", "", backend.ErrFull},
		{507, "XMinioStorageFull", "", backend.ErrFull},
		{400, "XMinioAdminBucketQuotaExceeded", "", backend.ErrFull},
		{403, "AccessDenied", "Cannot upload files, storage cap exceeded.", backend.ErrFull},
		{403, "AccessDenied", "Access Denied because object protected by object lock.", backend.ErrLocked},
		{403, "AccessDenied", "forbidden by object lock", backend.ErrLocked},
		{400, "InvalidRequest", "Object is WORM protected and cannot be overwritten", backend.ErrLocked},
		{409, "ObjectLockedByBucketPolicy", "", backend.ErrLocked},
		{501, "NotImplemented", "", errors.ErrUnsupported},
	} {
		var asked atomic.Int32
		b := open(t, behind(t, server, func(w http.ResponseWriter, r *http.Request) bool {
			asked.Add(1)
			faultproxy.Refuse(w, r, test.status, test.code, test.message)
			return true
		}), "")
		if c.WantKind(t, c.Put(t, b, "a"), test.want); asked.Load() != 1 {
			t.Errorf("%d requests after %s", asked.Load(), test.code)
		}
	}
}

func TestAnExpiredSessionIsRenewed(t *testing.T) {
	server := start(t, s3server.Options{})
	var issued atomic.Int32
	issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		id := server.AccessKey
		if issued.Add(1) == 1 {
			id = "STALE-KEY"
		}
		fmt.Fprintf(w, `{"AccessKeyId": %q, "SecretAccessKey": %q, "Expiration": %q}`, id, server.SecretKey, time.Now().Add(time.Hour).Format(time.RFC3339))
	}))
	defer issuer.Close()
	withoutKeys(t)
	t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", issuer.URL)
	b := open(t, behind(t, server, func(w http.ResponseWriter, r *http.Request) bool {
		stale := strings.Contains(r.Header.Get("Authorization"), "STALE-KEY")
		if stale {
			faultproxy.Refuse(w, r, http.StatusBadRequest, "ExpiredToken", "")
		}
		return stale
	}), "")
	if err := c.Put(t, b, "a"); err != nil || issued.Load() != 2 {
		t.Errorf("Put: %v, with %d sets of credentials", err, issued.Load())
	}
}

func TestAStoreWithVersionIDsAndNoVersions(t *testing.T) {
	server := start(t, s3server.Options{})
	b := open(t, behind(t, server, func(w http.ResponseWriter, r *http.Request) bool {
		w.Header().Set("X-Amz-Version-Id", "7e5c")
		if r.URL.Query().Has("versions") {
			faultproxy.Refuse(w, r, http.StatusNotImplemented, "NotImplemented", "")
			return true
		}
		return denying("versioning")(w, r)
	}), "")
	c.Must(t, errors.Join(c.Put(t, b, "a"), b.Delete(t.Context(), "a"), b.Sweep(t.Context(), "", nil)))
	_, err := c.Read(t, b, "a", 0, -1)
	c.WantKind(t, err, fs.ErrNotExist)
}

func FuzzListingReply(f *testing.F) {
	const whole = "<ListBucketResult><IsTruncated>false</IsTruncated><Contents><Key>v/a</Key></Contents><Contents><Key>w/a</Key></Contents><Contents/></ListBucketResult>"
	f.Add(whole)
	f.Add(whole[:80])
	f.Add("<Error><Code>InternalError</Code></Error>")
	var reply atomic.Pointer[string]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, *reply.Load()) }))
	defer server.Close()
	setEnv(f, &s3server.Server{AccessKey: "id", SecretKey: "secret"})
	b, err := s3.Open(retry.WithOptions(f.Context(), retry.Options{Attempts: 1}), s3.Config{Bucket: "b", Prefix: "v", Endpoint: server.URL})
	c.Must(f, err)
	defer b.Close()
	f.Fuzz(func(t *testing.T, body string) {
		reply.Store(&body)
		names, err := c.Names(t, b, "a")
		if err == nil && (body == whole[:80] || !strings.Contains(strings.ToLower(body), "istruncated")) {
			t.Errorf("it passed for a whole listing of %q", names)
		}
		for _, name := range names {
			if !strings.HasPrefix(name, "a") {
				t.Errorf("listed %q", name)
			}
		}
	})
}
