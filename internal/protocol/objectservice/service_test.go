package objectservice

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/dev/conformance"
)

func TestConformance(t *testing.T) {
	conformance.Run(t, func(t *testing.T) backend.Backend { return start(t, ServerOptions{}, ClientOptions{}) })
}

func TestOverHTTP1WithoutMemory(t *testing.T) {
	f := start(t, ServerOptions{Buffers: NewBuffers(0, t.TempDir())}, ClientOptions{})
	web := httptest.NewServer(f)
	defer web.Close()
	f.Client = NewClient(web.Client().Transport, ClientOptions{URL: web.URL})
	for i, size := range []int{0, 1, 300 << 10, 3 << 20} {
		data := conformance.Bytes(byte(i), size)
		check(t, f.put("a", data))
		if got := must(conformance.Read(t, f, "a", 0, -1)); !bytes.Equal(got, data) {
			t.Fatalf("%d bytes came back as %d others", size, len(got))
		}
	}
}

func TestCarrier(t *testing.T) {
	var carried sync.Map
	var spoil, sent atomic.Int32
	f := start(t, ServerOptions{Claim: func(_ context.Context, ticket string) (io.ReadCloser, error) {
		data, ok := carried.LoadAndDelete(ticket)
		if !ok {
			return nil, fs.ErrNotExist
		}
		return io.NopCloser(bytes.NewReader(data.([]byte))), nil
	}}, ClientOptions{Carrier: func(_ context.Context, data []byte) (string, error) {
		ticket, data := rand.Text(), bytes.Clone(data)
		if sent.Add(1); spoil.Add(-1) >= 0 {
			data[0]++
		}
		carried.Store(ticket, data)
		return ticket, nil
	}})
	large := conformance.Bytes(1, backend.MaxPut+1)
	spoil.Store(2)
	check(t, f.upload("a", large))
	f.holds("a", large)
	if sent.Load() != 4 {
		t.Fatalf("two parts, one spoiled twice, were carried %d times", sent.Load())
	}
	spoil.Store(sendAttempts)
	if err := f.put("a", []byte("x")); err == nil || !strings.Contains(err.Error(), "SHA-256") {
		t.Fatalf("bytes that are always spoiled: %v", err)
	}
	f.holds("a", large)
}

func TestReadOnly(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{})
	check(t, f.put("a", []byte("kept")))
	check(t, f.Flush(t.Context()))
	f.restart(f.store, ServerOptions{ReadOnly: true})
	wantKind(t, f.put("b", nil), backend.ErrDenied)
	wantKind(t, f.put("b", make([]byte, 2<<20)), backend.ErrDenied)
	wantKind(t, f.upload("b", make([]byte, backend.MaxPut+1)), backend.ErrDenied)
	wantKind(t, f.Delete(t.Context(), "a"), backend.ErrDenied)
	check(t, f.Flush(t.Context()))
	f.holds("a", []byte("kept"))
}

func TestAppendOnly(t *testing.T) {
	f := start(t, ServerOptions{AppendOnly: true}, ClientOptions{})
	ctx, key, large := t.Context(), []byte("key"), conformance.Bytes(1, 2*backend.MaxPut)
	for range 2 {
		check(t, f.put(".MASTER_KEY", key))
		check(t, f.put("empty", nil))
		check(t, f.upload("large", large))
	}
	for _, other := range [][]byte{nil, []byte("ke"), []byte("kez"), []byte("keys")} {
		wantKind(t, f.put(".MASTER_KEY", other), backend.ErrDenied)
	}
	wantKind(t, f.put("empty", key), backend.ErrDenied)
	wantKind(t, f.upload("large", large[:len(large)-1]), backend.ErrDenied)
	wantKind(t, f.upload(".MASTER_KEY", large), backend.ErrDenied)

	// An upload begun while the name was free must not replace what came since.
	late := must(f.Begin(ctx, "late", backend.MaxPut+1, backend.PutOptions{}))
	check(t, errors.Join(late.Put(ctx, 0, large[:backend.MaxPut]), late.Put(ctx, 1, large[:1]), f.put("late", key)))
	wantKind(t, late.Commit(ctx), backend.ErrDenied)

	err := f.Delete(ctx, "large", ".MASTER_KEY")
	if refused, ok := errors.AsType[*backend.DeleteError](err); !ok || !errors.Is(refused.Failed["large"], backend.ErrDenied) || len(refused.Failed) != 2 {
		t.Fatalf("delete: %v", err)
	}
	wantKind(t, f.Sweep(ctx, "", func(backend.Leftover) bool { return true }), backend.ErrDenied)
	f.holds(".MASTER_KEY", key)
	f.holds("late", key)
	f.holds("large", large)
}

func TestAppendOnlyLetsOneOfManyWritersWin(t *testing.T) {
	f := start(t, ServerOptions{AppendOnly: true}, ClientOptions{})
	var writers sync.WaitGroup
	var winners atomic.Int32
	for i := range 50 {
		writers.Go(func() {
			if f.put("a", []byte{byte(i)}) == nil {
				winners.Add(1)
			}
		})
	}
	if writers.Wait(); winners.Load() != 1 {
		t.Fatalf("%d writers succeeded", winners.Load())
	}
}

func TestQuota(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{})
	ctx, mib := t.Context(), make([]byte, 1<<20)
	check(t, f.put("earlier", mib))
	f.restart(f.store, ServerOptions{Quota: NewQuota(12<<20, f.store)})
	for range 20 { // replacing takes no more room
		check(t, f.put("a", mib))
	}
	begun := must(f.Begin(ctx, "large", 10<<20, backend.PutOptions{}))
	err := f.put("b", nil)
	if wantKind(t, err, backend.ErrFull); hint.Of(err) == "" {
		t.Fatal("the hint was lost")
	}
	check(t, begun.Abort(ctx))

	var writers sync.WaitGroup
	for i := range 30 {
		writers.Go(func() { _ = f.put(fmt.Sprint("many/", i), mib) })
	}
	writers.Wait()
	for i := 0; f.put(fmt.Sprint("more/", i), mib) == nil && i < 20; i++ {
	}
	names := must(conformance.Names(t, f, ""))
	if len(names) != 12 {
		t.Fatalf("12 MiB holds %d objects of 1 MiB", len(names))
	}
	wantKind(t, f.upload("large", make([]byte, backend.MaxPut+1)), backend.ErrFull)
	check(t, f.Delete(ctx, "earlier"))
	check(t, f.put("b", mib))
}

func TestErrorsKeepTheirKinds(t *testing.T) {
	for _, k := range kinds() {
		recorder := httptest.NewRecorder()
		WriteError(recorder, hint.With(fmt.Errorf("a\x1b[2J: %w", k.err), "advice"))
		err := ReadError(recorder.Result())
		for _, other := range kinds() {
			if errors.Is(err, other.err) != (other.name == k.name) {
				t.Errorf("%s arrives as %s: %v", k.name, other.name, err)
			}
		}
		if hint.Of(err) != "advice" || !strings.HasPrefix(err.Error(), "a?[2J") {
			t.Errorf("%s arrives as %q, %q", k.name, err, hint.Of(err))
		}
	}
}

func TestAnotherServerIsNotAnEmptyStore(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{Patience: 1})
	for _, status := range []int{http.StatusOK, http.StatusNotFound} {
		f.through(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(status) })
		_, getErr := conformance.Read(t, f, "a", 0, -1)
		_, listErr := conformance.Names(t, f, "")
		for i, err := range []error{getErr, listErr, f.put("a", nil), f.Flush(t.Context())} {
			if err == nil || errors.Is(err, fs.ErrNotExist) {
				t.Errorf("status %d, call %d: %v", status, i, err)
			}
		}
	}
}

func TestServerRefusesBadRequests(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{})
	sum := "&sha256=" + strings.Repeat("0", 64)
	requests := []string{
		"PUT object?name=a&size=99999999999" + sum, "PUT object?name=a&size=-1" + sum, "PUT object?name=a&size=0",
		"PUT object?name=a&size=0&ticket=x" + sum, "PUT slice?spool=s&size=10&offset=10", "PUT slice?spool=s&size=10&offset=0",
		"GET object?name=a&offset=-1&length=1", "POST upload?id=u&name=a&size=9223372036854775807",
		"POST secure?name=a&size=9&part_size=1" + sum,
	}
	for _, name := range []string{"../a", "/a", "a/../../b", `..\a`, "a\x00", "C:a", "a//b", strings.Repeat("a", 801)} {
		name = url.QueryEscape(name)
		requests = append(requests, "GET object?offset=0&length=1&name="+name, "PUT object?size=0&name="+name+sum,
			"GET list?prefix="+name, "GET leftovers?prefix="+name, "POST sweep?prefix="+name,
			"POST upload?id=u&size=9000000&name="+name, "POST secure?size=0&part_size=0&name="+name+sum)
	}
	for _, request := range requests {
		method, target, _ := strings.Cut(request, " ")
		recorder := httptest.NewRecorder()
		f.ServeHTTP(recorder, httptest.NewRequest(method, "/v1/"+target, nil))
		if recorder.Code != http.StatusBadRequest {
			t.Errorf("%.80s: status %d", request, recorder.Code)
		}
	}
	_, err := f.do(t.Context(), call{http.MethodPost, "delete", nil, []byte("../a\n")})
	wantKind(t, err, fs.ErrInvalid)
	_, err = f.do(t.Context(), call{method: http.MethodPost, path: "future"})
	wantKind(t, err, errors.ErrUnsupported)
	if entries := must(os.ReadDir(f.dir)); len(entries) > 0 {
		t.Fatalf("the requests left %v", entries)
	}
}

func TestAStalledClientHoldsUpNobody(t *testing.T) {
	f := start(t, ServerOptions{Buffers: NewBuffers(2000, t.TempDir())}, ClientOptions{})
	body, feed := io.Pipe()
	var stalled errgroup.Group
	stalled.Go(func() error {
		f.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPut, "/v1/object?name=s&size=1000&sha256="+strings.Repeat("0", 64), body))
		return nil
	})
	must(feed.Write([]byte("x"))) // it now holds all the memory for receiving
	check(t, f.put("a", make([]byte, 5000)))
	check(t, errors.Join(feed.Close(), stalled.Wait()))
	if names := must(conformance.Names(t, f, "")); len(names) != 1 {
		t.Fatalf("stored: %v", names)
	}
}

func TestSmallObjectsDoNotWaitForEachOther(t *testing.T) {
	f := start(t, ServerOptions{}, ClientOptions{})
	var arrived sync.WaitGroup
	arrived.Add(256)
	f.through(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		arrived.Done()
		arrived.Wait() // none is answered until all are in flight
		next.ServeHTTP(w, r)
	})
	var puts errgroup.Group
	for i := range 256 {
		puts.Go(func() error { return f.put(fmt.Sprint(i), make([]byte, 4096)) })
	}
	check(t, puts.Wait())
}

func FuzzRow(f *testing.F) {
	f.Add("12 1700000000 5 true a%2Fb%FF")
	f.Fuzz(func(t *testing.T, line string) {
		if row, err := parseRow(line); err == nil {
			again, err := parseRow(strings.TrimSuffix(formatRow(row), "\n"))
			if err != nil || again != row || row.Size < 0 {
				t.Fatalf("%q is %v, and then %v (%v)", line, row, again, err)
			}
		}
	})
}

func FuzzError(f *testing.F) {
	f.Add(`{"kind":"denied","message":"\u001b","failed":{"a\n":{"kind":"locked"}}}`)
	f.Fuzz(func(t *testing.T, text string) {
		if err := parseError([]byte(text), text); strings.ContainsAny(err.Error()+hint.Of(err), "\x1b\n") {
			t.Fatalf("%q is not safe to show", err)
		}
	})
}
