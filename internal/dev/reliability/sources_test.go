// Package reliability_test puts the engine through crashes, races, damage and bad networks.
// See docs/reliability.md.
package reliability_test

import (
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
)

var (
	long      = flag.Int("long", 1, "multiply the number of seeded trials by this")
	firstSeed = flag.Uint64("seed", 0, "start the seeded trials here")
)

// trials scales a count by the flags.
func trials(usual int) int {
	if testing.Short() {
		return max(usual/20, 1)
	}
	return usual * *long
}

type tally struct {
	mu     sync.Mutex
	counts map[string]int
}

// tried is printed at the end of a verbose run.
var tried = tally{counts: map[string]int{}}

func (t *tally) add(n int, what string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts[what] += n
}

// source is a directory that never changes, so that any number of tests can back it up.
// A folder changes by being backed up from another source.
type source struct {
	name, dir string
	files     map[string][]byte
}

// The states that a folder goes through. Each file's contents follow from its number.
// Between them files are edited, moved, removed, and come back.
var states = []map[string]uint64{
	{"a": 1, "b": 2, "d/c": 3, "d/e": 4, "d/f": 5, "z/y": 6},
	{"a": 7, "b": 2, "d/c": 3, "m/e": 4, "z/y": 6},
	{"a": 1, "b": 2, "d/f": 5, "m/e": 4, "z/x": 8, "z/y": 6},
	{"b": 9, "d/c": 3, "n/a": 1, "n/f": 5, "z/y": 6},
	{"a": 7, "b": 2, "d/c": 10, "d/e": 4, "z/x": 8, "z/w": 6},
	{"a": 11, "z/y": 12},
}

var (
	// scratch holds the sources, caches and restored files, which are small. It is in memory where the system offers that.
	scratch string
	sources []*source
	// large has a file that is uploaded in parts, and tiny makes the smallest objects.
	large, tiny *source
	named       = map[string]*source{}
)

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("/dev/shm", "quire-"); err != nil {
		scratch = check.Must(os.MkdirTemp("", "quire-"))
	}
	defer func() { check.OK(os.RemoveAll(scratch)) }()
	check.OK(os.Setenv("AWS_EC2_METADATA_DISABLED", "true"))
	// The heap is tiny, so the collector would otherwise run all the time.
	debug.SetGCPercent(1000)
	for i, state := range states {
		files := map[string][]byte{"empty": {}}
		for path, n := range state {
			files[path] = check.Noise(n, 1500+100*int(n))
		}
		sources = append(sources, newSource(fmt.Sprint("state", i), files))
	}
	files := maps.Clone(sources[0].files)
	files["large"] = check.Noise(0, 9<<20)
	large = newSource("large", files)
	tiny = newSource("tiny", map[string][]byte{"a": []byte("the first file"), "b": []byte("the second")})
	if m.Run(); testing.Verbose() {
		for _, what := range slices.Sorted(maps.Keys(tried.counts)) {
			fmt.Println("tried", tried.counts[what], what)
		}
	}
}

func newSource(name string, files map[string][]byte) *source {
	s := &source{name, filepath.Join(scratch, name), files}
	for path, data := range files {
		path = filepath.Join(s.dir, filepath.FromSlash(path))
		check.OK(os.MkdirAll(filepath.Dir(path), 0o700))
		check.OK(os.WriteFile(path, data, 0o600))
	}
	// With equal times, sources share index pages as the states of a real folder do.
	check.OK(filepath.WalkDir(s.dir, func(path string, _ fs.DirEntry, err error) error {
		check.OK(err)
		return os.Chtimes(path, time.Time{}, time.Unix(1e9, 0))
	}))
	named[name] = s
	return s
}

// filesIn reads the files under dir, which need not exist.
func filesIn(dir string) map[string][]byte {
	files := map[string][]byte{}
	_ = fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = check.Must(os.ReadFile(filepath.Join(dir, path)))
		}
		return nil
	})
	return files
}

// in returns the files under the paths that a restore gives them.
func (s *source) in(folder string) map[string][]byte {
	files := map[string][]byte{}
	for path, data := range s.files {
		files[folder+"/"+path] = data
	}
	return files
}
