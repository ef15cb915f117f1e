//go:build unix

// Command v3 measures the peak memory of "quire serve v3" while 50 clients upload at once
// and another sends a 3 GiB file. From the top of the repository:
//
//	go run ./bench/v3
//
// It needs about 4 GiB in the temporary directory, and fails if a file arrives changed or
// the server goes over 100 MiB.
package main

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/work"
	"github.com/quire-backup/quire/internal/protocol/v3/client"
)

const (
	mebibyte    = harness.MiB
	memoryLimit = 100 * mebibyte
)

func main() {
	clients := flag.Int("clients", 50, "how many clients send a small file")
	small := flag.Int64("small", 16, "the size of each small file, in `MiB`")
	large := flag.Int64("large", 3072, "the size of the large file, in `MiB`")
	harness.Main(func(ctx context.Context, b *harness.Bench) error {
		return run(ctx, b, append([]int64{*large * mebibyte}, slices.Repeat([]int64{*small * mebibyte}, *clients)...))
	})
}

func run(ctx context.Context, b *harness.Bench, sizes []int64) error {
	harness.PrintConditions(ctx)
	dir := filepath.Join(b.Scratch, "served")
	server, address, err := serve(ctx, b, dir)
	if err != nil {
		return err
	}
	start := time.Now()
	stored, err := sendAll(ctx, address, dir, sizes)
	elapsed := time.Since(start)
	server.Signal(syscall.SIGINT)
	usage, _ := server.Wait() // It counts whatever the exit code.
	if err != nil {
		return err
	}
	var total int64
	for i, path := range stored {
		if err := compare(path, contents(i, sizes[i])); err != nil {
			return err
		}
		total += sizes[i]
	}
	peak, busy := usage.Peak, usage.CPU
	if peak == 0 {
		return errors.New("the server's memory could not be measured")
	}
	fmt.Printf("uploads at once       %d, the first of %d MiB; all arrived intact\n", len(sizes), sizes[0]/mebibyte)
	fmt.Printf("received              %d MiB in %.1f s (%.0f MiB/s), with %.1f s of the server's CPU\n",
		total/mebibyte, elapsed.Seconds(), float64(total)/mebibyte/elapsed.Seconds(), busy.Seconds())
	fmt.Printf("server's peak memory  %.1f MiB (limit %d MiB)\n", float64(peak)/mebibyte, memoryLimit/mebibyte)
	if peak >= memoryLimit {
		return errors.New("the server used too much memory")
	}
	return nil
}

func serve(ctx context.Context, b *harness.Bench, dir string) (*harness.Process, string, error) {
	quire, err := b.Quire(ctx)
	if err := errors.Join(err, os.Mkdir(dir, 0o700)); err != nil {
		return nil, "", err
	}
	out, stdout := io.Pipe()
	server, err := b.Start(ctx, harness.Command{Args: []string{quire, "serve", "v3", "--json", "--listen", "127.0.0.1:0", dir}, Stdout: stdout})
	if err != nil {
		return nil, "", err
	}
	go func() {
		_, err := server.Wait()
		stdout.CloseWithError(err)
	}()
	var first struct{ Listening string }
	if err := json.NewDecoder(out).Decode(&first); err != nil {
		return nil, "", fmt.Errorf("the server did not start: %w", err)
	}
	go func() { _, _ = io.Copy(io.Discard, out) }()
	return server, first.Listening, nil
}

func contents(client int, size int64) io.Reader { return work.Noise(fmt.Sprint(client), size) }

// meeting is an empty reader that waits.
type meeting func()

func (wait meeting) Read([]byte) (int, error) {
	wait()
	return 0, io.EOF
}

// sendAll returns where each file was stored. Every client stops half a mebibyte into its
// file until all have come that far, so the uploads are certain to be under way together.
func sendAll(ctx context.Context, address, dir string, sizes []int64) ([]string, error) {
	var underWay sync.WaitGroup
	underWay.Add(len(sizes))
	group, ctx := errgroup.WithContext(ctx)
	stored := make([]string, len(sizes))
	for i, size := range sizes {
		group.Go(func() error {
			arrive := sync.OnceFunc(underWay.Done)
			defer arrive()
			user := fmt.Sprint("client-", i)
			c, err := client.Connect(ctx, client.Config{Address: address, User: user, MePath: filepath.Join(dir, user+".info")})
			if err != nil {
				return err
			}
			defer c.HangUp()
			stored[i] = filepath.Join(dir, c.Me().ID.String(), "file")
			_, err = c.Send(ctx, client.Source{Name: "file", Size: size, Open: func() io.Reader {
				data := contents(i, size)
				return io.MultiReader(io.LimitReader(data, mebibyte/2), meeting(func() { arrive(); underWay.Wait() }), data)
			}})
			return err
		})
	}
	return stored, group.Wait()
}

func compare(path string, want io.Reader) error {
	got, err := os.Open(path)
	if err != nil {
		return err
	}
	defer got.Close()
	var sums [2][sha256.Size]byte
	for i, r := range []io.Reader{got, want} {
		h := sha256.New()
		if _, err := io.Copy(h, r); err != nil {
			return err
		}
		h.Sum(sums[i][:0])
	}
	if sums[0] != sums[1] {
		return fmt.Errorf("%s differs from what was sent", path)
	}
	return nil
}
