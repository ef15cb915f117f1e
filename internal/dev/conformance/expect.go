package conformance

import (
	"context"
	"errors"
	"io/fs"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

// Hasty returns a context with which a backend, once opened, retries often and all but without pause.
func Hasty(t testing.TB) context.Context {
	return retry.WithOptions(t.Context(), retry.Options{Attempts: 30, FirstPause: time.Millisecond, MaxPause: 5 * time.Millisecond})
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// WantKind checks that err is of the given kind, and does not also pass for a missing object.
func WantKind(t testing.TB, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) || errors.Is(err, fs.ErrNotExist) != errors.Is(kind, fs.ErrNotExist) {
		t.Errorf("got %v; want %v", err, kind)
	}
}

// Put stores each name with itself as its contents.
func Put(t testing.TB, b backend.Backend, names ...string) error {
	for _, name := range names {
		if err := b.Put(t.Context(), name, []byte(name), backend.PutOptions{}); err != nil {
			return err
		}
	}
	return nil
}

// Undeletable checks a store that takes objects and refuses, with the given kind of error, to remove them.
func Undeletable(t *testing.T, b backend.Backend, kind error) {
	s := subject{t, b}
	s.put("a", []byte("older"))
	s.must(Put(t, b, "a", "b"))
	for want, err := range map[int]error{
		2: b.Delete(t.Context(), "a", "b"),
		1: b.Sweep(t.Context(), "", func(backend.Leftover) bool { return true }),
	} {
		var refused *backend.DeleteError
		if WantKind(t, err, kind); !errors.As(err, &refused) || len(refused.Failed) != want {
			t.Errorf("got %v; want a DeleteError for %d", err, want)
		}
	}
	s.wantList("", "a", "b")
	s.wantObject("a", []byte("a"))
}

// Hidden checks that Sweep never brings back an object that hide has put behind a marker.
func Hidden(t *testing.T, b backend.Backend, hide func(name string) error) {
	s := subject{t, b}
	s.must(Put(t, b, "hidden", "hidden", "kept"))
	s.must(hide("hidden"))
	s.must(b.Sweep(t.Context(), "", func(l backend.Leftover) bool { return l.Size == 0 }))
	s.wantMissing("hidden")
	if shown := s.sweep("", true); len(shown) != 3 {
		t.Errorf("Sweep showed %+v; want two versions and their marker", shown)
	}
	if shown := s.sweep("", true); len(shown) != 0 {
		t.Errorf("Sweep left %+v", shown)
	}
	s.wantList("", "kept")
}

// CommitAfter checks that an upload succeeds when disturb is called just before its Commit.
func CommitAfter(t *testing.T, b backend.Backend, disturb func()) {
	s := subject{t, b}
	data := Bytes(6, backend.MaxPut+1)
	u := s.begin("large", len(data))
	s.must(errors.Join(u.Put(t.Context(), 0, data[:backend.MaxPut]), u.Put(t.Context(), 1, data[backend.MaxPut:])))
	disturb()
	s.must(u.Commit(t.Context()))
	s.wantObject("large", data)
}
