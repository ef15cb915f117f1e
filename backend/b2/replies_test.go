package b2_test

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/b2"
	"github.com/quire-backup/quire/internal/dev/b2server"
	c "github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/faultproxy"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

// answering puts reply in the place of one of a new server's calls, and returns the endpoint.
func answering(t testing.TB, call string, reply http.HandlerFunc) string {
	return faultproxy.Start(t, b2server.Start(t, b2server.Options{}).Endpoint, faultproxy.Options{
		Intercept: func(w http.ResponseWriter, r *http.Request) bool {
			chosen := r.Header.Get("X-Blazer-Method") == call
			if chosen {
				reply(w, r)
			}
			return chosen
		}}).Endpoint
}

func TestFinalRefusalsGetTheirKindAndNoRetry(t *testing.T) {
	for _, test := range []struct {
		call   string
		status int
		code   string
		want   error
	}{
		{"b2_upload_file", 403, "cap_exceeded", backend.ErrFull},
		{"b2_get_upload_url", 403, "storage_cap_exceeded", backend.ErrFull},
		{"b2_download_file_by_name", 403, "download_cap_exceeded", backend.ErrFull},
		{"b2_download_file_by_name", 401, "unauthorized", backend.ErrDenied},
		{"b2_list_file_versions", 403, "transaction_cap_exceeded", backend.ErrFull},
		{"b2_list_file_versions", 400, "bad_bucket_id", backend.ErrNoBucket},
		{"b2_delete_file_version", 401, "access_denied", backend.ErrLocked},
		{"b2_delete_file_version", 400, "file_lock_compliance_protected", backend.ErrLocked},
		{"b2_delete_file_version", 400, "file_lock_legal_hold_protected", backend.ErrLocked},
	} {
		var asked atomic.Int32
		b := open(t, config(answering(t, test.call, func(w http.ResponseWriter, r *http.Request) {
			asked.Add(1)
			faultproxy.Refuse(w, r, test.status, test.code, "")
		})))
		err := c.Put(t, b, "a")
		if err == nil {
			_, err = c.Read(t, b, "a", 0, -1)
		}
		if err == nil {
			err = b.Delete(t.Context(), "a")
		}
		if c.WantKind(t, err, test.want); asked.Load() != 1 {
			t.Errorf("%s was asked %d times after %s", test.call, asked.Load(), test.code)
		}
	}
}

func TestARefusedAbortFailsOnlyIfTheUploadIsStillThere(t *testing.T) {
	b := open(t, config(answering(t, "b2_cancel_large_file", func(w http.ResponseWriter, r *http.Request) {
		faultproxy.Refuse(w, r, http.StatusUnauthorized, "unauthorized", "")
	})))
	u, err := b.Begin(t.Context(), "a", backend.MaxPut+1, backend.PutOptions{})
	c.Must(t, err)
	c.WantKind(t, u.Abort(t.Context()), backend.ErrDenied)

	var cancels atomic.Int32
	proxy := faultproxy.Start(t, b2server.Start(t, b2server.Options{}).Endpoint, faultproxy.Options{
		Intercept: func(w http.ResponseWriter, r *http.Request) bool {
			again := strings.HasSuffix(r.URL.Path, "b2_cancel_large_file") && cancels.Add(1) > 1
			if again {
				faultproxy.Refuse(w, r, http.StatusUnauthorized, "unauthorized", "")
			}
			return again
		}})
	u, err = open(t, config(proxy.Endpoint)).Begin(t.Context(), "a", backend.MaxPut+1, backend.PutOptions{})
	c.Must(t, err)
	proxy.Next(faultproxy.LostReply)
	if err := u.Abort(t.Context()); err != nil || cancels.Load() != 2 {
		t.Errorf("Abort: %v, after %d requests", err, cancels.Load())
	}
}

func TestABusyServiceIsGivenTime(t *testing.T) {
	// Either wait is more than this patience allows, and an ordinary first pause is not.
	ctx := retry.WithOptions(t.Context(), retry.Options{FirstPause: 100 * time.Millisecond, Patience: 900 * time.Millisecond})
	for _, after := range []string{"", "60"} {
		_, err := b2.Open(ctx, config(answering(t, "b2_authorize_account", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Retry-After", after)
			faultproxy.Refuse(w, r, http.StatusTooManyRequests, "too_many_requests", "")
		})))
		if !strings.HasSuffix(fmt.Sprint(err), "(gave up after attempt 1)") {
			t.Errorf("with Retry-After %q: %v", after, err)
		}
	}
}

func TestTestModeIsAskedForOnlyByTests(t *testing.T) {
	modes := make(chan int, 1)
	cfg := config(answering(t, "b2_upload_file", func(w http.ResponseWriter, r *http.Request) {
		modes <- len(r.Header.Values("X-Bz-Test-Mode"))
		faultproxy.Refuse(w, r, http.StatusForbidden, "cap_exceeded", "")
	}))
	for want, cfg := range map[int]b2.Config{0: cfg, 2: b2.InTestMode(cfg)} {
		c.WantKind(t, c.Put(t, open(t, cfg), "a"), backend.ErrFull)
		if got := <-modes; got != want {
			t.Errorf("%d test modes; want %d", got, want)
		}
	}
}

func FuzzListingReply(f *testing.F) {
	f.Add(`{"files": [{"fileName": "v/a", "action": "upload"}, {"fileName": "w/a", "action": "upload"}, null]}`)
	f.Add(`{"files": [], "nextFileName": "again"}`)
	f.Add(`{"status": 500, "code": "internal_error"}`)
	f.Add(`{"message": "files"}`)
	f.Add(`<html>"files"`)
	var reply atomic.Pointer[string]
	cfg := config(answering(f, "b2_list_file_names", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, *reply.Load()) }))
	cfg.Prefix = "v"
	b, err := b2.Open(retry.WithOptions(f.Context(), retry.Options{Attempts: 1}), cfg)
	c.Must(f, err)
	defer b.Close()
	f.Fuzz(func(t *testing.T, body string) {
		reply.Store(&body)
		names, err := c.Names(t, b, "a")
		if errors.Is(err, fs.ErrNotExist) || err == nil && !strings.Contains(body, "[") {
			t.Errorf("listed %q, %v", names, err)
		}
		for _, name := range names {
			if !strings.HasPrefix(name, "a") {
				t.Errorf("listed %q", name)
			}
		}
	})
}
