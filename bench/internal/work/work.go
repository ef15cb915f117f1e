// Package work generates the trees that the benchmarks back up, and checks copies of them.
package work

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

const mebibyte = 1 << 20

// Work is a tree to back up. Its contents depend only on its name and a scale.
type Work struct {
	Name, Title string
	write       func(ctx context.Context, dir string, scale float64) error
}

// The kinds of work that programs are compared on.
var (
	Source   = Work{Name: "source", Title: "source", write: shareOfGo}
	Media    = Random("media", append(slices.Repeat([]int64{4 * mebibyte}, 128), 512*mebibyte)...)
	Many     = tiny("100k", "100,000 files", 100_000, TinyPath)
	Million  = tiny("1m", "1,000,000 files", 1_000_000, TinyPath)
	Wide     = tiny("100k-flat", "100,000 files in one directory", 100_000, flatPath)
	OneLevel = tiny("1m-flat", "1,000,000 files in one directory", 1_000_000, flatPath)
)

func flatPath(i int) string { return fmt.Sprintf("file-%07d.txt", i) }

// Make returns the tree's path, and generates it under dir unless it is there from an earlier run.
func (w Work) Make(ctx context.Context, dir string, scale float64) (string, error) {
	if !(scale > 0 && scale <= 1) {
		return "", fmt.Errorf("the scale must be above 0 and at most 1, not %v", scale)
	}
	if w.Name == Source.Name && scale == 1 {
		return goRoot(ctx)
	}
	parent := filepath.Join(dir, fmt.Sprint("work-", scale))
	path := filepath.Join(parent, w.Name)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return path, err
	}
	unfinished := path + ".unfinished"
	if err := errors.Join(os.RemoveAll(unfinished), os.MkdirAll(unfinished, 0o755)); err != nil {
		return "", err
	}
	if err := w.write(ctx, unfinished, scale); err != nil {
		return "", err
	}
	return path, os.Rename(unfinished, path)
}

// Noise returns size bytes that do not compress. Each seed has its own.
func Noise(seed string, size int64) io.Reader {
	return io.LimitReader(rand.NewChaCha8(sha256.Sum256([]byte(seed))), size)
}

// WriteFile makes a file of these contents, and the directories that lead to it.
func WriteFile(path string, contents io.Reader) error {
	f, err := os.Create(path)
	if errors.Is(err, fs.ErrNotExist) {
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		f, err = os.Create(path)
	}
	if err != nil {
		return err
	}
	_, err = io.Copy(f, contents)
	return errors.Join(err, f.Close())
}

// RandomPath is where Random puts its file number i.
func RandomPath(i int) string { return fmt.Sprintf("%d/%d", i/100, i) }

// Random is files of noise with these sizes. A scale makes them smaller, not fewer.
func Random(name string, sizes ...int64) Work {
	return Work{name, name, func(ctx context.Context, dir string, scale float64) error {
		return count(ctx, len(sizes), func(i int) error {
			return WriteFile(filepath.Join(dir, RandomPath(i)), Noise(fmt.Sprint(name, "/", i), int64(float64(sizes[i])*scale)))
		})
	}}
}

// TinyPath is where Many and Million put their file number i: a hundred to a directory.
func TinyPath(i int) string {
	return fmt.Sprintf("%02d/%02d/file-%02d.txt", i/10_000, i/100%100, i%100)
}

// tiny is files of 32 to 512 hexadecimal digits, no two alike. A scale makes them fewer.
func tiny(name, title string, files int, path func(int) string) Work {
	return Work{name, title, func(ctx context.Context, dir string, scale float64) error {
		random, buf := rand.NewChaCha8([32]byte{}), make([]byte, 256)
		return count(ctx, int(math.Ceil(float64(files)*scale)), func(i int) error {
			data := buf[:16+random.Uint64()%241]
			_, _ = random.Read(data) // It cannot fail.
			return WriteFile(filepath.Join(dir, path(i)), strings.NewReader(hex.EncodeToString(data)))
		})
	}}
}

func count(ctx context.Context, n int, do func(int) error) error {
	for i := range n {
		if err := errors.Join(ctx.Err(), do(i)); err != nil {
			return err
		}
	}
	return nil
}

func goRoot(ctx context.Context) (string, error) {
	out, err := exec.CommandContext(ctx, "go", "env", "GOROOT").Output()
	if err != nil {
		return "", fmt.Errorf("go env GOROOT: %w", err)
	}
	return filepath.EvalSymlinks(strings.TrimSpace(string(out)))
}

func shareOfGo(ctx context.Context, dir string, scale float64) error {
	root, err := goRoot(ctx)
	if err != nil {
		return err
	}
	return fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() || float64(crc32.ChecksumIEEE([]byte(name))) > scale*math.MaxUint32 {
			return err
		}
		f, err := os.Open(filepath.Join(root, name))
		if err != nil {
			return err
		}
		defer f.Close()
		return WriteFile(filepath.Join(dir, name), f)
	})
}
