package objectservice

import (
	"context"
	"fmt"
	"io"
	"math/bits"
	"os"
	"sync"

	"golang.org/x/sync/semaphore"
)

// maxSpooled bounds the disk space that bytes on their way in may take.
const maxSpooled = 1 << 30

// Buffers bounds the memory and temporary files of the Servers that share it.
type Buffers struct {
	dir  string
	half int64
	// Only receiving is held while waiting for a client, and nobody waits for it: a body
	// that finds none goes to a file. So a stalled client holds up no other.
	receiving, loading *semaphore.Weighted
	disk               *semaphore.Weighted
	free               [32]sync.Pool // by the logarithm of capacity
}

// NewBuffers keeps about memory bytes at most, or one object if that is larger, and puts
// the rest in files under dir. An empty dir is the system's temporary directory.
func NewBuffers(memory int64, dir string) *Buffers {
	half := max(memory/2, 1)
	return &Buffers{
		dir: dir, half: half,
		receiving: semaphore.NewWeighted(half), loading: semaphore.NewWeighted(half),
		disk: semaphore.NewWeighted(maxSpooled),
	}
}

// fill reads size bytes into a buffer, for which the caller has taken weight from budget.
func (b *Buffers) fill(r io.Reader, size int64, budget *semaphore.Weighted, weight int64) ([]byte, func(), error) {
	// A pack is a little over a power of two; the slack keeps it from doubling its buffer.
	class := bits.Len64(uint64(max(size*7/8, 1)))
	buf, _ := b.free[class].Get().(*[]byte)
	if buf == nil || int64(cap(*buf)) < size {
		buf = new(make([]byte, size))
	}
	release := func() {
		b.free[class].Put(buf)
		budget.Release(weight)
	}
	data := (*buf)[:size]
	if _, err := io.ReadFull(r, data); err != nil {
		release()
		return nil, nil, fmt.Errorf("%w: %v", errResend, err) //nolint:errorlint // an EOF here is not the object's
	}
	return data, release, nil
}

// load reads from a source that never waits for a client.
func (b *Buffers) load(ctx context.Context, r io.Reader, size int64) ([]byte, func(), error) {
	weight := min(size, b.half)
	if err := b.loading.Acquire(ctx, weight); err != nil {
		return nil, nil, err
	}
	return b.fill(r, size, b.loading, weight)
}

// receive reads a request's body.
func (b *Buffers) receive(ctx context.Context, body io.Reader, size int64) ([]byte, func(), error) {
	if b.receiving.TryAcquire(size) {
		return b.fill(body, size, b.receiving, size)
	}
	s, err := b.newSpool(size)
	if err != nil {
		return nil, nil, err
	}
	defer s.discard()
	if err := s.write(body, 0, size); err != nil {
		return nil, nil, err
	}
	return b.load(ctx, s.file, size)
}

// spool is a temporary file that gathers the bytes of one put or part.
type spool struct {
	file    *os.File
	size    int64
	discard func()
}

func (b *Buffers) newSpool(size int64) (*spool, error) {
	weight := max(size, 256<<10) // bounds the number of open files too
	if !b.disk.TryAcquire(weight) {
		return nil, errBusy
	}
	file, err := os.CreateTemp(b.dir, ".quire-spool-")
	if err != nil {
		b.disk.Release(weight)
		return nil, diskError(err)
	}
	// Where an open file can be unlinked, not even a crash leaves it behind.
	linked := os.Remove(file.Name()) != nil
	return &spool{file: file, size: size, discard: sync.OnceFunc(func() {
		_ = file.Close() // its contents are no longer wanted
		if linked {
			_ = os.Remove(file.Name())
		}
		b.disk.Release(weight)
	})}, nil
}

func (s *spool) write(body io.Reader, offset, length int64) error {
	buf := make([]byte, min(length, 256<<10))
	for end := offset + length; offset < end; {
		n, err := io.ReadFull(body, buf[:min(int64(len(buf)), end-offset)])
		if err != nil {
			return fmt.Errorf("%w: %v", errResend, err) //nolint:errorlint // an EOF here is not the object's
		}
		if _, err := s.file.WriteAt(buf[:n], offset); err != nil {
			return diskError(err)
		}
		offset += int64(n)
	}
	return nil
}
