//go:build unix

package extract

import (
	"context"
	"crypto/sha256"
	"errors"
	"flag"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/tree/scan"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

func TestMain(m *testing.M) {
	// Random trees are slow to build. The command line can still ask for more.
	if err := flag.Set("rapid.checks", "30"); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m)
}

// tester is what testing.T and rapid.T share.
type tester interface {
	Helper()
	Cleanup(func())
	Context() context.Context
	Fatalf(format string, args ...any)
}

func must(t tester, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatalf("%v", err)
	}
}

func scratch(t tester, nodes ...string) string {
	t.Helper()
	parent, err := os.MkdirTemp("", "quire-extract-")
	must(t, err)
	t.Cleanup(func() { must(t, testtree.Remove(parent)) })
	dir := filepath.Join(parent, "tree")
	if nodes != nil {
		must(t, testtree.Write(dir, nodes...))
	}
	return dir
}

func snapshot(t tester, dir string) testtree.Tree {
	t.Helper()
	got, err := testtree.Snapshot(dir)
	must(t, err)
	return got
}

func wantTree(t tester, want testtree.Tree, dir string, except ...testtree.Aspect) {
	t.Helper()
	if diff := testtree.Diff(want, snapshot(t, dir), except...); len(diff) > 0 {
		t.Fatalf("%s", strings.Join(diff, "\n"))
	}
}

// wantNodes checks that dir holds these nodes, as testtree.Write takes them, and no others.
func wantNodes(t tester, dir string, nodes ...string) {
	t.Helper()
	wantTree(t, snapshot(t, scratch(t, nodes...)), dir, testtree.Times, testtree.Modes, testtree.Owners)
}

var errDamaged = errors.New("damaged")

// revision stands in for a vault.
type revision struct {
	entries  []*manifest.Entry
	contents map[string][]byte
	// lost is the paths whose entries are reported as damaged.
	lost []string

	fetched []string
	open    sync.WaitGroup
}

// record scans a tree as a backup would.
func record(t tester, dir string) *revision {
	t.Helper()
	source, err := scan.Open(dir, scan.Options{})
	must(t, err)
	defer source.Close()
	rev, groups := &revision{contents: map[string][]byte{}}, map[uint64]string{}
	for item, err := range source.Walk(t.Context()) {
		must(t, err)
		must(t, item.Err, item.ReadXattrs())
		if item.Kind == manifest.File {
			f, err := item.Open()
			must(t, err)
			data, err := io.ReadAll(f)
			must(t, err, f.Close())
			rev.contents[item.Path], item.SHA256 = data, sha256.Sum256(data)
		}
		if item.Kind != manifest.Directory && item.Identity.Links > 1 {
			if groups[item.Identity.Inode] == "" {
				groups[item.Identity.Inode] = item.Path
			}
			item.LinkGroup = groups[item.Identity.Inode]
		}
		rev.entries = append(rev.entries, &item.Entry)
	}
	return rev
}

func (r *revision) entry(path string) *manifest.Entry {
	return r.entries[slices.IndexFunc(r.entries, func(e *manifest.Entry) bool { return e.Path == path })]
}

func (r *revision) drop(paths ...string) {
	r.entries = slices.DeleteFunc(r.entries, func(e *manifest.Entry) bool { return slices.Contains(paths, e.Path) })
}

func (r *revision) below(root string) iter.Seq2[*manifest.Entry, error] {
	return func(yield func(*manifest.Entry, error) bool) {
		var reused manifest.Entry
		for _, e := range r.entries {
			var err error
			if slices.Contains(r.lost, e.Path) {
				err = errDamaged
			}
			if reused = *e; manifest.Within(e.Path, root) && !yield(&reused, err) {
				return
			}
		}
	}
}

func (r *revision) Fetch(_ context.Context, files []*manifest.Entry) layout.Fetched {
	for _, e := range files {
		r.fetched = append(r.fetched, e.Path)
	}
	r.open.Add(1)
	return &memoryBatch{r, files}
}

type memoryBatch struct {
	*revision
	files []*manifest.Entry
}

func (b *memoryBatch) Close() { b.open.Done() }

func (b *memoryBatch) Next(w io.Writer) error {
	e := b.files[0]
	b.files = b.files[1:]
	data := b.contents[e.Path]
	// Pieces of uneven sizes, below and above that of the sink's buffer.
	for rest, size := data, 1000; len(rest) > 0; size *= 21 {
		n, err := w.Write(rest[:min(size, len(rest))])
		if err != nil {
			return err
		}
		rest = rest[n:]
	}
	if sha256.Sum256(data) != e.SHA256 {
		return errDamaged
	}
	return nil
}

// result is what a job reported.
type result struct {
	paths   map[Outcome][]string
	reasons map[string]error
	err     error
}

// try runs job, with the revision's entries unless it has its own.
func (r *revision) try(ctx context.Context, job Job) result {
	res := result{paths: map[Outcome][]string{}, reasons: map[string]error{}}
	var mu sync.Mutex
	job.Contents, r.fetched = r, nil
	if job.Entries == nil {
		job.Entries = r.below(job.Root)
	}
	job.Report = func(e *manifest.Entry, outcome Outcome, err error) error {
		mu.Lock()
		defer mu.Unlock()
		res.paths[outcome], res.reasons[e.Path] = append(res.paths[outcome], e.Path), err
		return nil
	}
	res.err = Run(ctx, job)
	r.open.Wait()
	for _, paths := range res.paths {
		slices.Sort(paths)
	}
	return res
}

// restore runs a job that must finish, with exactly the given paths Failed.
func (r *revision) restore(t tester, job Job, failed ...string) result {
	t.Helper()
	res := r.try(t.Context(), job)
	must(t, res.err)
	res.want(t, Failed, failed...)
	return res
}

func (res result) want(t tester, outcome Outcome, paths ...string) {
	t.Helper()
	if !slices.Equal(res.paths[outcome], paths) {
		t.Fatalf("outcome %d went to %q, want %q; reasons: %v", outcome, res.paths[outcome], paths, res.reasons)
	}
}

func (res result) wantReason(t tester, path string, want error) {
	t.Helper()
	if !errors.Is(res.reasons[path], want) {
		t.Fatalf("the reason for %q is %v, want %v", path, res.reasons[path], want)
	}
}

func (r *revision) wantFetched(t tester, paths ...string) {
	t.Helper()
	if !slices.Equal(r.fetched, paths) {
		t.Fatalf("fetched %q, want %q", r.fetched, paths)
	}
}

func lstat(t tester, elements ...string) fs.FileInfo {
	t.Helper()
	info, err := os.Lstat(filepath.Join(elements...))
	must(t, err)
	return info
}

// unprivileged reports whether the test should go on in this process.
func unprivileged(t *testing.T) bool {
	t.Helper()
	here, err := testtree.Unprivileged(t.Name())
	must(t, err)
	return here
}
