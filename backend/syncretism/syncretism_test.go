package syncretism_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/syncretism"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/servetest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantKind(t testing.TB, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Errorf("got %v, want %v", err, kind)
	}
}

func write(t testing.TB, name, contents string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(name), 0o700))
	must(t, os.WriteFile(name, []byte(contents), 0o600))
}

func wantObject(t testing.TB, b backend.Backend, name, want string) {
	t.Helper()
	if got, err := conformance.Read(t, b, name, 0, -1); err != nil || string(got) != want {
		t.Errorf("%s: got %.40q, %v", name, got, err)
	}
}

// site is a root and its key, and once it has been served, an address.
type site struct {
	syncretism.Config
	stop func()
}

func newSite(t testing.TB) *site {
	root := filepath.Join(t.TempDir(), "data")
	must(t, os.Mkdir(root, 0o700))
	return &site{Config: syncretism.Config{Address: servetest.AnyPort, Path: root, KeyFile: servetest.Key(t), CacheDir: t.TempDir()}}
}

func (s *site) serve(t testing.TB, flags ...string) *site {
	s.Address, s.stop = servetest.Start(t, append([]string{"serve", "syncretism", "--listen", s.Address, "--key", s.KeyFile, s.Path}, flags...)...)
	return s
}

// servePlain refuses the extension, as an original server does.
func (s *site) servePlain(t testing.TB) *site {
	s.Address, s.stop = servetest.Start(t, "syncretism", "-s", "-k", s.KeyFile, s.Address, s.Path)
	return s
}

func (s *site) try(t testing.TB, suffix string) (backend.Backend, error) {
	config := s.Config
	config.Path += suffix
	return syncretism.Open(t.Context(), config)
}

func (s *site) open(t testing.TB, suffix string) backend.Backend {
	t.Helper()
	b, err := s.try(t, suffix)
	must(t, err)
	t.Cleanup(func() { must(t, b.Close()) })
	return b
}

func TestConformance(t *testing.T) {
	s := newSite(t).serve(t, "--writable")
	conformance.Run(t, func(t *testing.T) backend.Backend {
		b, err := s.try(t, "/"+t.Name())
		must(t, err)
		return b
	})
}

// wantReadOnly checks that b says so beforehand, and that it is.
func wantReadOnly(t *testing.T, b backend.Backend, refusal error) {
	restricted, ok := backend.As[backend.Restricted](b)
	if !ok {
		t.Fatal("the backend claims no restriction")
	}
	must(t, restricted.Allows(backend.Read))
	for _, need := range []backend.Access{backend.Read | backend.Write, backend.Remove, backend.Replicate} {
		err := restricted.Allows(need)
		if !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), "restore") || !strings.Contains(hint.Of(err), "--writable") {
			t.Errorf("access %d: got %v", need, err)
		}
	}
	wantKind(t, b.Put(t.Context(), "a", nil, backend.PutOptions{}), refusal)
	wantKind(t, b.Delete(t.Context(), "a"), refusal)
	_, err := b.Begin(t.Context(), "a", 2*backend.MaxPut, backend.PutOptions{})
	wantKind(t, err, refusal)
}

func TestServerIsReadOnlyUnlessToldOtherwise(t *testing.T) {
	s := newSite(t).serve(t)
	write(t, s.Path+"/a", "kept")
	b := s.open(t, "")
	wantReadOnly(t, b, backend.ErrDenied)
	wantObject(t, b, "a", "kept")
}

func TestMirrorFollowsTheServer(t *testing.T) {
	s := newSite(t).servePlain(t)
	write(t, s.Path+"/a", "one")
	write(t, s.Path+"/dir/b", "two")
	b := s.open(t, "")
	wantReadOnly(t, b, errors.ErrUnsupported)
	if cached, _ := os.ReadDir(s.CacheDir); len(cached) > 0 {
		t.Error("a refused job started a pull")
	}
	wantObject(t, b, "dir/b", "two")

	must(t, os.Remove(s.Path+"/dir/b"))
	write(t, s.Path+"/c", "new")
	copies, _ := filepath.Glob(s.CacheDir + "/*/*/a")
	write(t, copies[0], "bad")
	var readers sync.WaitGroup
	for range 4 {
		b := s.open(t, "")
		readers.Go(func() {
			if names, err := conformance.Names(t, b, ""); err != nil || !slices.Equal(names, []string{"a", "c"}) {
				t.Errorf("got %v, %v", names, err)
			}
			wantObject(t, b, "a", "one")
		})
	}
	readers.Wait()
}

func TestStaleMirrorIsNeverRead(t *testing.T) {
	s := newSite(t).servePlain(t)
	write(t, s.Path+"/vault/a", "one")
	wantObject(t, s.open(t, "/vault"), "a", "one")
	must(t, os.RemoveAll(s.Path+"/vault"))
	b := s.open(t, "/vault")
	if _, err := conformance.Read(t, b, "a", 0, -1); err == nil || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
	if names, err := conformance.Names(t, b, ""); err == nil {
		t.Errorf("listed %v", names)
	}
}

func TestWrongKeyIsDenied(t *testing.T) {
	s := newSite(t).serve(t)
	s.KeyFile = servetest.Key(t)
	_, err := s.try(t, "")
	wantKind(t, err, backend.ErrDenied)
}

func TestVaultsAndObjectsStayInsideTheRoot(t *testing.T) {
	s := newSite(t).serve(t, "--writable")
	outside := s.Path + "2"
	write(t, outside+"/secret", "private")
	for link, target := range map[string]string{"out": "../data2", "absolute": outside, "leak": "../data2/secret", "dangling": "../new"} {
		must(t, os.Symlink(target, filepath.Join(s.Path, link)))
	}
	for _, suffix := range []string{"2", "/..", "/../data2", "/out", "/out/new", "/absolute", "/dangling", "/dangling/new"} {
		_, err := s.try(t, suffix)
		wantKind(t, err, backend.ErrDenied)
	}
	b, ctx := s.open(t, ""), t.Context()
	for _, dir := range []string{"out/", "absolute/", "dangling/"} {
		wantKind(t, b.Put(ctx, dir+"secret", nil, backend.PutOptions{}), backend.ErrDenied)
		wantKind(t, b.Delete(ctx, dir+"secret"), backend.ErrDenied)
		wantKind(t, b.Sweep(ctx, dir, func(backend.Leftover) bool { return true }), backend.ErrDenied)
		_, err := b.Begin(ctx, dir+"secret", 2*backend.MaxPut, backend.PutOptions{})
		wantKind(t, err, backend.ErrDenied)
	}
	for _, name := range []string{"out/secret", "leak"} {
		_, err := conformance.Read(t, b, name, 0, -1)
		wantKind(t, err, backend.ErrDenied)
		_, err = conformance.Names(t, b, name)
		wantKind(t, err, backend.ErrDenied)
	}
	if left, _ := os.ReadFile(outside + "/secret"); string(left) != "private" {
		t.Errorf("the file outside holds %q", left)
	}
}

func TestWorkSurvivesARestartOfTheServer(t *testing.T) {
	s := newSite(t).serve(t, "--writable")
	b := s.open(t, "/vault")
	must(t, b.Put(t.Context(), "before", []byte("1"), backend.PutOptions{}))
	s.stop()
	s.serve(t, "--writable")
	must(t, b.Put(t.Context(), "after", []byte("2"), backend.PutOptions{}))
	must(t, b.Flush(t.Context()))
	wantObject(t, b, "before", "1")
}

// BenchmarkVault moves packs through a server in another process.
func BenchmarkVault(b *testing.B) {
	vault := newSite(b).serve(b, "--writable").open(b, "/vault")
	pack := conformance.Bytes(1, 16<<20)
	put := func(b *testing.B) { must(b, vault.Put(b.Context(), "pack", pack, backend.PutOptions{})) }
	get := func(b *testing.B) {
		if got, err := conformance.Read(b, vault, "pack", 0, -1); err != nil || !bytes.Equal(got, pack) {
			b.Fatalf("got %d bytes, %v", len(got), err)
		}
	}
	put(b)
	for name, move := range map[string]func(*testing.B){"put": put, "get": get} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(pack)))
			for b.Loop() {
				move(b)
			}
		})
	}
}
