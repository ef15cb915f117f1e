//go:build unix

package scan

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/tree/pattern"
)

func begin(t *testing.T, root string) *HeadStart {
	ctx, stop := WithHeadStart(t.Context(), root, pattern.Rules{}, Options{})
	t.Cleanup(stop)
	h := HeadStartIn(ctx)
	h.Begin(ctx, nil, t.TempDir())
	return h
}

func resumed(t *testing.T, s *Source) (paths []string) {
	for item, err := range s.Resume(t.Context()) {
		must(t, err)
		paths = append(paths, item.Path)
	}
	return paths
}

func TestAHeadStartServesOnlyTheSameWalkAndOnlyOnce(t *testing.T) {
	for name, c := range map[string]struct {
		rules pattern.Rules
		opt   Options
		stale bool
		taken bool
	}{
		"the same": {taken: true}, "too late": {stale: true},
		"other rules": {rules: pattern.Rules{Exclude: []string{"x"}}}, "other options": {opt: Options{LargerThan: 1 << 20}},
		"with a listener": {opt: Options{Entering: func(string) {}}},
	} {
		root := build(t, "a")
		h := begin(t, root)
		h.source.early.running.Wait()
		if must(t, os.WriteFile(filepath.Join(root, "b"), nil, 0o600)); c.stale {
			h.source.early.began = h.source.early.began.Add(-earlyFor)
		}
		s, err := h.Open(root, c.rules, c.opt)
		must(t, err)
		if first, second := resumed(t, s), resumed(t, s); slices.Contains(first, "b") == c.taken || len(second) != 3 {
			t.Errorf("%s: %q, and then %q", name, first, second)
		}
		must(t, s.Close())
	}
}

func TestAHeadStartIsBoundedAndLosesNothing(t *testing.T) {
	root, want := build(t, "seed"), []string{""}
	for i := range earlyItems + 2*batchSize*batchesAhead {
		want = append(want, fmt.Sprintf("%06d", i))
	}
	must(t, testtree.Write(root, want[1:]...))
	begin(t, root) // One that nobody takes must end too.
	h := begin(t, root)
	first := <-h.source.early.ordered
	if n := len(first.items); n < earlyItems || n > earlyItems+batchSize {
		t.Fatalf("it held %d items", n)
	}
	if got := resumed(t, h.source); !slices.Equal(got, append(want[len(first.items):], "seed")) {
		t.Errorf("%d items came after the first %d", len(got), len(first.items))
	}
}
