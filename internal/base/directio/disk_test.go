//go:build unix

package directio_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"testing/iotest"

	"github.com/quire-backup/quire/internal/base/directio"
	"github.com/quire-backup/quire/internal/dev/check"
)

const step = directio.Step

func newFile(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	check.OK(os.WriteFile(path, data, 0o600))
	return path
}

func TestWritesOfAnySizeAndPlaceMix(t *testing.T) {
	want := check.Noise(0, 5*step)
	path := newFile(t, want)
	f := check.Must(os.OpenFile(path, os.O_WRONLY, 0))
	for i, w := range []struct{ offset, size, skew int }{
		{0, step, 0}, {step - 1, 2, 0}, {step, step + 1, 0}, {4096, 2*step + 4095, 0}, {1, step, 0}, {512, step, 0},
		{step, step, 1}, {0, 0, 0}, {4 * step, 2*step + 7, 0}, {6*step + 7, 100, 0}, {8 * step, step, 0}, {0, 3 * step, 0},
	} {
		data := check.Noise(uint64(i+1), w.skew+w.size)[w.skew:]
		if w.size >= step && directio.Aligned(data) != (w.skew == 0) {
			t.Fatalf("%+v: the memory is not where this case needs it", w)
		}
		check.OK(directio.WriteAt(int(f.Fd()), data, int64(w.offset)))
		want = append(want, make([]byte, max(0, w.offset+w.size-len(want)))...)
		copy(want[w.offset:], data)
		// Reading also fills the cache, which the next write must not leave stale.
		if !bytes.Equal(check.Must(os.ReadFile(path)), want) {
			t.Fatalf("the file is wrong after %+v", w)
		}
	}
	check.OK(f.Close())
}

func TestAFailedWriteIsReported(t *testing.T) {
	f := check.Must(os.Open(newFile(t, nil)))
	for _, size := range []int{1, step} {
		if err := directio.WriteAt(int(f.Fd()), check.Noise(0, size), 0); !errors.Is(err, syscall.EBADF) {
			t.Errorf("writing %d bytes to a file that is open for reading gives %v", size, err)
		}
	}
	check.OK(f.Close())
}

func TestAnyRangeIsRead(t *testing.T) {
	for _, size := range []int{0, 100, 2 * step, 2*step + 513} {
		data := check.Noise(1, size)
		path := newFile(t, data)
		for _, turns := range []int{0, 1} {
			readers := directio.NewReaders(turns)
			for _, offset := range []int{0, 1, 4095, 4096, step + 1, size, size + 1, size + 8192} {
				for _, length := range []int{0, 1, step - 1, step, step + 1, max(0, size-offset), size + step} {
					r := readers.Range(check.Must(os.Open(path)), int64(offset), int64(length))
					got, err := io.ReadAll(iotest.HalfReader(r))
					if err := errors.Join(err, r.Close()); err != nil || !bytes.Equal(got, data[min(offset, size):min(offset+length, size)]) {
						t.Fatalf("%d bytes from %d of %d, with %d turns: got %d, %v", length, offset, size, turns, len(got), err)
					}
				}
			}
		}
	}
}

func TestAFailedReadIsNotAnEnd(t *testing.T) {
	for _, length := range []int64{1, step} {
		r := directio.NewReaders(1).Range(check.Must(os.OpenFile(newFile(t, make([]byte, step)), os.O_WRONLY, 0)), 0, length)
		if _, err := io.ReadAll(r); !errors.Is(err, syscall.EBADF) {
			t.Errorf("reading %d bytes of a file that is open for writing gives %v", length, err)
		}
		check.OK(r.Close())
		if _, err := r.Read(make([]byte, 1)); !errors.Is(err, os.ErrClosed) {
			t.Errorf("reading after Close gives %v", err)
		}
		if err := r.Close(); !errors.Is(err, os.ErrClosed) {
			t.Errorf("a second Close gives %v", err)
		}
	}
}
