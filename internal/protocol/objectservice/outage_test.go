package objectservice

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/dev/conformance"
)

func TestACutCostsOnlyTheSlicesInFlight(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{})
	var requests, sent atomic.Int64
	f.through(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		sent.Add(r.ContentLength)
		if r.URL.Path == "/v1/slice" {
			f.pacer.mu.Lock()
			f.pacer.size = firstSlice // as on a link where they never grow
			f.pacer.mu.Unlock()
			if requests.Add(1) == 8 {
				f.cut()
			}
		}
		next.ServeHTTP(w, r)
	})
	data := conformance.Bytes(1, 2*backend.MaxPut+5)
	check(t, f.upload("a", data))
	f.holds("a", data)
	if again := sent.Load() - int64(len(data)); again <= 0 || again > 6<<20 {
		t.Fatalf("%d bytes were sent again", again)
	}
}

func TestALostReplyIsHarmless(t *testing.T) {
	for _, path := range []string{"object", "slice", "upload", "part", "commit", "flush"} {
		t.Run(path, func(t *testing.T) {
			f := start(t, ServerOptions{AppendOnly: true}, ClientOptions{})
			var lost atomic.Bool
			f.through(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				if r.URL.Path == "/v1/"+path && !lost.Swap(true) {
					defer f.cut()
					w = httptest.NewRecorder()
				}
				next.ServeHTTP(w, r)
			})
			data := conformance.Bytes(1, backend.MaxPut+5)
			check(t, errors.Join(f.put("a", data[:1<<20]), f.upload("b", data), f.Flush(t.Context())))
			f.holds("a", data[:1<<20])
			f.holds("b", data)
			if !lost.Load() {
				t.Fatal("no reply was lost")
			}
		})
	}
}

// spyStore counts durable writes, and fails when told to.
type spyStore struct {
	backend.Backend
	durable  atomic.Int32
	failures atomic.Int32
}

var errDisk = errors.New("input/output error")

func (s *spyStore) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	if opt.Durable {
		s.durable.Add(1)
	}
	return s.Backend.Put(ctx, name, data, opt)
}

func (s *spyStore) Begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (backend.Upload, error) {
	if opt.Durable {
		s.durable.Add(1)
	}
	return s.Backend.Begin(ctx, name, size, opt)
}

func (s *spyStore) Flush(ctx context.Context) error {
	if s.failures.Add(-1) >= 0 {
		return errDisk
	}
	return s.Backend.Flush(ctx)
}

func (s *spyStore) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if name == "failing" {
		return io.NopCloser(io.MultiReader(strings.NewReader("start"), iotest.ErrReader(errDisk))), nil
	}
	return s.Backend.Get(ctx, name, offset, length)
}

func (s *spyStore) List(context.Context, string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		_ = yield(backend.Object{Name: "a"}, nil) && yield(backend.Object{}, errDisk)
	}
}

func TestFlushAfterARestartWritesAgainWhatSurvived(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{})
	ctx, large := t.Context(), conformance.Bytes(1, backend.MaxPut+5)
	check(t, errors.Join(f.put("flushed", nil), f.Flush(ctx), f.put("deleted", nil), f.Delete(ctx, "deleted")))
	check(t, errors.Join(f.put("a", []byte("a")), f.put("empty", nil), f.put("pack", large), f.upload("large", large)))
	spy := &spyStore{Backend: f.store}
	f.restart(spy, ServerOptions{AppendOnly: true})
	check(t, errors.Join(f.put("since", nil), f.Flush(ctx), f.Flush(ctx)))
	if n := spy.durable.Load(); n != 4 {
		t.Fatalf("%d objects were made durable, of 4 in doubt", n)
	}
	f.holds("pack", large)
	f.holds("large", large)
}

func TestFlushAfterAPowerCutFails(t *testing.T) {
	for name, harm := range map[string]func(string) error{
		"lost":   os.Remove,
		"short":  func(path string) error { return os.Truncate(path, 2) },
		"zeroed": func(path string) error { return os.WriteFile(path, make([]byte, 4), 0o600) },
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t, ServerOptions{}, ClientOptions{})
			check(t, errors.Join(f.put("victim", []byte("data")), harm(filepath.Join(f.dir, "victim"))))
			f.restart(f.store, ServerOptions{})
			for range 2 {
				if err := f.Flush(t.Context()); err == nil || !strings.Contains(err.Error(), "victim was lost or damaged") {
					t.Fatalf("flush: %v", err)
				}
			}
			check(t, errors.Join(f.put("victim", []byte("data")), f.Flush(t.Context())))
		})
	}
}

func TestAFailedFlushIsNotForgotten(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{})
	spy := &spyStore{Backend: f.store}
	f.restart(spy, ServerOptions{})
	check(t, f.put("a", nil))
	spy.failures.Store(1)
	if f.Delete(t.Context(), "other") == nil {
		t.Fatal("the failure was not reported")
	}
	if check(t, f.Flush(t.Context())); spy.durable.Load() != 1 {
		t.Fatal("the object was not written again")
	}
}

func TestARestartEndsAnUploadClearly(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{})
	u := must(f.Begin(t.Context(), "a", backend.MaxPut+1, backend.PutOptions{}))
	f.restart(f.store, ServerOptions{})
	for _, err := range []error{u.Put(t.Context(), 1, []byte("x")), u.Commit(t.Context())} {
		if err == nil || !strings.Contains(err.Error(), "restarted") {
			t.Fatalf("got %v", err)
		}
	}
}

func TestAStoreThatFailsMidwayIsAnError(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{})
	f.restart(&spyStore{Backend: f.store}, ServerOptions{})
	_, getErr := conformance.Read(t, f, "failing", 0, -1)
	_, listErr := conformance.Names(t, f, "")
	for _, err := range []error{getErr, listErr} {
		if err == nil || err.Error() != errDisk.Error() {
			t.Errorf("got %v", err)
		}
	}
}

func TestReadsResume(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{})
	data := conformance.Bytes(1, 1<<20)
	for i := range 300 {
		check(t, f.put(fmt.Sprint("many/", i), nil))
	}
	check(t, f.put("a", data))
	var cuts atomic.Int32
	f.through(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if cuts.Add(-1) >= 0 {
			w = &cutWriter{w, 6001, f.cut}
		}
		next.ServeHTTP(w, r)
	})
	cuts.Store(2)
	if got := must(conformance.Read(t, f, "a", 7, 900_000)); !bytes.Equal(got, data[7:900_007]) {
		t.Fatal("the bytes differ")
	}
	cuts.Store(2)
	if names := must(conformance.Names(t, f, "many/")); len(names) != 300 {
		t.Fatalf("listed %d of 300", len(names))
	}
}

func TestAResumedReadDoesNotSpliceTwoVersions(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{})
	check(t, f.put("a", conformance.Bytes(1, 20<<20))) // more than the connection holds
	body := must(f.Get(t.Context(), "a", 0, -1))
	defer body.Close()
	must(io.ReadFull(body, make([]byte, 100)))
	f.cut()
	check(t, f.put("a", conformance.Bytes(2, 20<<20)))
	if _, err := io.ReadAll(body); err == nil || !strings.Contains(err.Error(), "replaced") {
		t.Fatalf("got %v", err)
	}
}

func TestACutBodyIsNeverAnEnd(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{Patience: 1})
	check(t, f.put("a", make([]byte, 100)))
	f.through(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		next.ServeHTTP(&cutWriter{w, 0, f.cut}, r)
	})
	_, getErr := conformance.Read(t, f, "a", 0, -1)
	_, listErr := conformance.Names(t, f, "")
	for _, err := range []error{getErr, listErr} {
		if err == nil || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("got %v", err)
		}
	}
}

func TestQueuedCallsShareAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := NewClient(NewTransport(func(context.Context) (net.Conn, error) { return nil, fs.ErrNotExist }), ClientOptions{})
		defer c.Close()
		began, data := time.Now(), make([]byte, 1<<20)
		var puts sync.WaitGroup
		for range 40 {
			puts.Go(func() {
				if err := c.Put(t.Context(), "a", data, backend.PutOptions{}); err == nil || errors.Is(err, fs.ErrNotExist) {
					t.Errorf("got %v", err)
				}
			})
		}
		if puts.Wait(); time.Since(began) < 2*time.Minute || time.Since(began) > 3*time.Minute {
			t.Fatalf("gave up after %v", time.Since(began))
		}
	})
}

func TestARefusalIsNotRetried(t *testing.T) {
	c := NewClient(NewTransport(func(context.Context) (net.Conn, error) { return nil, Final(errDisk) }), ClientOptions{})
	defer c.Close()
	if wantKind(t, c.Flush(t.Context()), errDisk); c.Requests() != 1 {
		t.Fatalf("%d requests", c.Requests())
	}
}

func TestAbandonedWorkExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var discarded atomic.Int32
		e := expiring[int]{idle: time.Hour, limit: 1, discard: func(int) { discarded.Add(1) }}
		create := func() (int, error) { return 1, nil }
		for range 3 {
			_, _, err := e.get("a", create)
			check(t, err)
			time.Sleep(59 * time.Minute)
		}
		_, _, err := e.get("b", create)
		wantKind(t, err, errBusy)
		time.Sleep(2 * time.Minute)
		if _, ok, _ := e.get("a", nil); ok || discarded.Load() != 1 {
			t.Fatalf("still there: %v; discarded %d times", ok, discarded.Load())
		}
	})
}

func TestAKilledClientsUploadGivesWayToTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := must(local.Open(t.TempDir()))
		defer store.Close()
		server := NewServer(store, ServerOptions{Quota: NewQuota(12<<20, store)})
		defer server.Close()
		begin := func(id string, want int) {
			t.Helper()
			recorder := httptest.NewRecorder()
			server.ServeHTTP(recorder, httptest.NewRequest(http.MethodPost, "/v1/upload?name=a&size=10000000&id="+id, nil))
			if recorder.Code != want {
				t.Fatalf("status %d, want %d", recorder.Code, want)
			}
		}
		begin("killed", http.StatusOK)
		begin("next", http.StatusInsufficientStorage)
		time.Sleep(abandonedAfter)
		begin("next", http.StatusOK)
	})
}

func TestSlicesAdapt(t *testing.T) {
	p := newPacer()
	step := func(took time.Duration, size, width int) {
		t.Helper()
		p.finish(must(p.start(t.Context())), took, true)
		if size != 0 && (p.size != size || p.width != width) {
			t.Fatalf("after %v: %d slices of %d, want %d of %d", took, p.width, p.size, width, size)
		}
	}
	step(25*time.Second, 500<<10, 2)
	step(0, 1000<<10, 3)
	step(20*time.Second, 1300<<10, 4)
	step(31*time.Second, 975<<10, 3)
	for range 20 {
		step(time.Second, 0, 0)
	}
	step(time.Second, 16<<20, 4)
	for range 30 {
		step(time.Minute, 0, 0)
	}
	step(time.Minute, 64<<10, 2)

	must(p.start(t.Context()))
	must(p.start(t.Context()))
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	_, err := p.start(ctx)
	wantKind(t, err, context.DeadlineExceeded)
}
