package local

import (
	"fmt"
	"os"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

func TestBatchedPutsShareFlushesAndAreAllThereAfterTheLast(t *testing.T) {
	b, err := Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	s, ctx := b.(*store), contract.Batching(t.Context())
	want := func(count int) {
		t.Helper()
		seen := 0
		for o, err := range b.List(ctx, "") {
			if seen++; err != nil || o.Size != 4 {
				t.Fatalf("got %v, %v", o, err)
			}
		}
		if seen != count {
			t.Fatalf("%d objects can be seen, want %d", seen, count)
		}
	}
	const count = maxPending + 10
	for i := range count {
		if err := b.Put(ctx, fmt.Sprint("dir/", i), []byte("data"), backend.PutOptions{Durable: true}); err != nil {
			t.Fatal(err)
		}
	}
	if s.root.Load().bulk { // Otherwise each was flushed by itself.
		want(maxPending)
	}
	if err := b.Flush(ctx); err != nil {
		t.Fatal(err)
	}
	want(count)
	if files, _ := os.ReadDir(s.path("dir")); len(files) != count {
		t.Errorf("%d files are left", len(files))
	}
}
