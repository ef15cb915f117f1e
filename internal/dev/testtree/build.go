package testtree

import (
	"cmp"
	"encoding/binary"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Options shapes a random tree. The zero value gives 50 nodes of every kind, with files of up to 100 KiB.
type Options struct {
	Nodes   int
	MaxSize int
	// Plain keeps to files and directories with ordinary names, modes and times, which any
	// system and any tool can copy. On Windows every tree is plain.
	Plain bool
}

// maker makes random nodes. Whatever it makes, its owner can read.
type maker struct {
	Options
	*rand.Rand
	bytes *rand.ChaCha8
	// dirs and leaves are the paths that exist.
	dirs, leaves []string
}

func newMaker(seed uint64, opt Options) *maker {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	source := rand.NewChaCha8(key)
	opt.Nodes, opt.MaxSize = cmp.Or(opt.Nodes, 50), cmp.Or(opt.MaxSize, 100<<10)
	opt.Plain = opt.Plain || runtime.GOOS == "windows"
	return &maker{Options: opt, Rand: rand.New(source), bytes: source}
}

// Build fills dir, which it creates, with a tree that depends only on the seed, the options,
// the system and whether it runs as root. Some directories are read-only: see Remove.
func Build(dir string, seed uint64, opt Options) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	m := newMaker(seed, opt)
	m.dirs = []string{dir}
	for range m.Nodes {
		if err := m.create(m.newPath()); err != nil {
			return err
		}
	}
	for _, dir := range slices.Backward(m.dirs) {
		if err := m.dress(dir); err != nil {
			return err
		}
	}
	return nil
}

// Remove is os.RemoveAll for a tree that may have read-only directories.
func Remove(dir string) error {
	if os.RemoveAll(dir) == nil {
		return nil
	}
	_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() {
			_ = os.Chmod(path, 0o700)
		}
		return nil
	})
	return os.RemoveAll(dir)
}

func pick[T any](m *maker, from ...T) T { return from[m.IntN(len(from))] }

func (m *maker) oneIn(n int) bool { return !m.Plain && m.IntN(n) == 0 }

// newPath returns a free path that is well within every system's limit.
func (m *maker) newPath() string {
	for {
		path := filepath.Join(pick(m, m.dirs...), m.name())
		if _, err := os.Lstat(path); len(path)-len(m.dirs[0]) < 700 && errors.Is(err, fs.ErrNotExist) {
			return path
		}
	}
}

func (m *maker) name() string {
	// Names that share a start, then differ in bytes on either side of '/', try the index order.
	name := pick(m, "a", "a-", "a.b", "a0", "b", "data", "notes.txt")
	if m.IntN(2) == 0 {
		name += strconv.Itoa(m.IntN(10_000))
	}
	switch {
	case m.oneIn(4):
		return name + pick(m, " ", "\n", "\x01", "\x1b[1m", `\`, "*", "?", ":", `"`, "%2f", "é", "e\u0301", "日本語", "🐈", ".", "A")
	case m.oneIn(8) && runtime.GOOS == "linux":
		return pick(m, "\xff", "\xc3", "\xed\xa0\x80", "\x80\xfe") + name
	case m.oneIn(10):
		return pick(m, "-", "--", ".", "...", " ", "#", "!", "~") + name
	case m.oneIn(20):
		return name + strings.Repeat("n", 255-len(name))
	}
	return name
}

func (m *maker) create(path string) error {
	var err error
	switch {
	case m.IntN(4) == 0:
		m.dirs = append(m.dirs, path)
		return os.Mkdir(path, 0o755)
	case m.oneIn(8) && len(m.leaves) > 0:
		old := pick(m, m.leaves...)
		if info, err := os.Lstat(old); err == nil && (runtime.GOOS == "linux" || info.Mode().IsRegular()) {
			m.leaves = append(m.leaves, path)
			return os.Link(old, path)
		}
		err = m.writeFile(path)
	case m.oneIn(8):
		err = os.Symlink(pick(m, m.name(), ".", "..", "../"+m.name(), "/no/such/place", "a//b/", strings.Repeat("far/", 200)), path)
	case m.oneIn(12):
		err = makeSpecial(path, m.oneIn(2), m.oneIn(2), m.Uint32N(1000))
	case m.oneIn(12):
		err = m.writeSparse(path)
	default:
		err = m.writeFile(path)
	}
	if err != nil {
		return err
	}
	m.leaves = append(m.leaves, path)
	return m.dress(path)
}

func (m *maker) random(size int) []byte {
	data := make([]byte, size)
	_, _ = m.bytes.Read(data)
	return data
}

func (m *maker) writeFile(path string) error {
	const chapter = 16 << 10
	size := min(pick(m, 0, 1, m.IntN(100), m.IntN(5000), chapter-1+m.IntN(3), m.IntN(m.MaxSize+1)), m.MaxSize)
	data := m.random(size)
	if m.IntN(3) == 0 {
		// Such files compress, and have contents in common.
		for i := range data {
			data[i] = "quire "[i%6]
		}
	}
	return os.WriteFile(path, data, 0o644)
}

func (m *maker) writeSparse(path string) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	size := 256<<10 + m.Int64N(256<<10)
	err = f.Truncate(size)
	for range m.IntN(4) {
		_, writeErr := f.WriteAt(m.random(1+m.IntN(5000)), pick(m, 0, size, m.Int64N(size)))
		err = errors.Join(err, writeErr)
	}
	return errors.Join(err, f.Close())
}

// dress gives a new node random metadata.
func (m *maker) dress(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return err
	}
	if m.oneIn(4) && os.Geteuid() == 0 {
		err = os.Lchown(path, m.IntN(3)*1000, m.IntN(3)*1000)
	}
	for m.oneIn(4) && (info.IsDir() || info.Mode().IsRegular()) {
		err = errors.Join(err, setXattr(path, "user."+pick(m, "a", "b", "mime_type", "é"), m.random(pick(m, 0, 1, 200))))
	}
	if info.Mode()&fs.ModeSymlink == 0 {
		err = errors.Join(err, os.Chmod(path, m.mode(info.IsDir())))
	}
	return errors.Join(err, SetMtime(path, m.time()))
}

func (m *maker) mode(dir bool) fs.FileMode {
	mode, least := pick[fs.FileMode](m, 0o644, 0o600, 0o755), fs.FileMode(0o400)
	if dir {
		mode, least = pick[fs.FileMode](m, 0o755, 0o700), 0o500
	}
	if m.oneIn(3) {
		mode = fs.FileMode(m.Uint32N(0o1000)) | least
	}
	if m.oneIn(8) && runtime.GOOS == "linux" {
		mode |= pick(m, fs.ModeSetuid, fs.ModeSetgid, fs.ModeSticky)
	}
	return mode
}

func (m *maker) time() time.Time {
	if m.oneIn(5) {
		// 1902, either side of 1970, 2038 and 2400.
		return time.Unix(pick[int64](m, -2_140_000_000, -1, 0, 1<<31, 13_600_000_000), pick(m, 0, 1, 999_999_999, m.Int64N(1e9)))
	}
	nanos := m.Int64N(1e9)
	if m.Plain {
		nanos -= nanos % 100
	}
	return time.Unix(1_500_000_000+m.Int64N(200_000_000), nanos)
}
