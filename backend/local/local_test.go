package local_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/local"
	c "github.com/quire-backup/quire/internal/dev/conformance"
)

func open(t testing.TB) (backend.Backend, string) {
	dir := filepath.Join(t.TempDir(), "disk", "vault")
	b, err := local.Open(dir)
	c.Must(t, err)
	t.Cleanup(func() { c.Must(t, b.Close()) })
	return b, dir
}

func TestConformance(t *testing.T) {
	c.Run(t, func(t *testing.T) backend.Backend {
		b, _ := open(t)
		return b
	})
}

func TestReadingCreatesNothing(t *testing.T) {
	b, dir := open(t)
	_, err := c.Names(t, b, "")
	c.Must(t, errors.Join(err, b.Delete(t.Context(), "a/b"), b.Flush(t.Context())))
	if _, err := os.Stat(filepath.Dir(dir)); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("the vault's parent: %v", err)
	}
}

func TestForeignNamesAreListedAndPrefixesStayInside(t *testing.T) {
	b, dir := open(t)
	long := strings.Repeat("n", 255)
	c.Must(t, c.Put(t, b, long))
	c.Must(t, os.WriteFile(filepath.Join(dir, "my notes~"), nil, 0o600))
	if got, err := c.Names(t, b, ""); err != nil || !slices.Equal(got, []string{"my notes~", long}) {
		t.Errorf("List = %q, %v", got, err)
	}
	if _, err := c.Names(t, b, "../"); !errors.Is(err, fs.ErrInvalid) {
		t.Errorf("List(../): %v", err)
	}
}

func TestDeleteRemovesEmptyDirectoriesBesidePuts(t *testing.T) {
	b, dir := open(t)
	var group errgroup.Group
	for i := range 4 {
		group.Go(func() (err error) {
			name := fmt.Sprintf("a/b/c/%d", i)
			for range 200 {
				err = errors.Join(err, c.Put(t, b, name), b.Delete(t.Context(), name))
			}
			return err
		})
	}
	c.Must(t, group.Wait())
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Fatalf("left %v, %v", left, err)
	}
}

func TestItNamesItsDirectory(t *testing.T) {
	t.Chdir(t.TempDir())
	want, err := filepath.Abs("vault")
	c.Must(t, err)
	b, err := local.Open("vault")
	c.Must(t, err)
	defer b.Close()
	if d, ok := backend.As[backend.Directory](b); !ok || d.Dir() != want {
		t.Errorf("the backend does not say that it is in %s", want)
	}
}

func BenchmarkPut(b *testing.B) {
	for _, size := range []int{200, 4 << 20} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			store, _ := open(b)
			data := c.Bytes(1, size)
			b.SetBytes(int64(size))
			b.ReportAllocs()
			for i := range b.N {
				c.Must(b, store.Put(b.Context(), fmt.Sprintf("%d/%d/%d", i/10000, i/100, i), data, backend.PutOptions{}))
			}
			c.Must(b, store.Flush(b.Context()))
		})
	}
}
