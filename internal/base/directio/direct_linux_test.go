package directio_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/base/directio"
	"github.com/quire-backup/quire/internal/dev/check"
)

func uncached(f *os.File) bool {
	return check.Must(unix.FcntlInt(f.Fd(), unix.F_GETFL, 0))&unix.O_DIRECT != 0
}

func pays(path string) bool {
	var stat unix.Statfs_t
	check.OK(unix.Statfs(path, &stat))
	return slices.Contains([]uint32{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC}, uint32(stat.Type))
}

// watched counts the bytes of a file that are read past the cache.
type watched struct {
	*os.File
	direct int
}

func (w *watched) ReadAt(p []byte, offset int64) (int, error) {
	n, err := w.File.ReadAt(p, offset)
	if uncached(w.File) {
		w.direct += n
	}
	return n, err
}

func TestASparseFileIsReadWholeAndItsHolesPastTheCache(t *testing.T) {
	want, path := make([]byte, 12*step+5), newFile(t, nil)
	f := &watched{File: check.Must(os.OpenFile(path, os.O_RDWR, 0))}
	defer f.Close()
	check.OK(f.Truncate(int64(len(want))))
	write := func(offset, size int) {
		copy(want[offset:], check.Noise(uint64(offset), size))
		check.Must(f.WriteAt(want[offset:offset+size], int64(offset)))
	}
	write(3*step+1, 5000)
	write(4*step-1, step+7)
	s := directio.NewSparse(int(f.Fd()), f)
	if (s != nil) != pays(path) {
		t.Fatalf("got %v", s)
	} else if s == nil {
		return
	}
	defer s.Close()
	for round, size := range []int{100_003, 4096, 3 * step} {
		got := make([]byte, 1)
		check.Must(s.Read(got))
		// The reader has been told that this is a hole.
		write(2*step+round, 1)
		for buf := make([]byte, size); ; {
			n, err := s.Read(buf)
			if errors.Is(err, io.EOF) {
				break
			}
			got = append(got, buf[:check.Must(n, err)]...)
		}
		if !bytes.Equal(got, want) || f.direct < 4*step || uncached(f.File) {
			t.Errorf("by reads of %d bytes: same %v, %d bytes past the cache", size, bytes.Equal(got, want), f.direct)
		}
		f.direct = 0
		s.Rewind()
	}
}

func TestOnlyLargeReadsWithATurnBypassTheCacheAndOnlyWhereItPays(t *testing.T) {
	path := newFile(t, make([]byte, step))
	pays, readers := pays(path), directio.NewReaders(1)
	open := func(what string, length int64, want bool) io.Closer {
		f := check.Must(os.Open(path))
		r := readers.Range(f, 0, length)
		if uncached(f) != want {
			t.Errorf("%s bypasses the cache: %v", what, !want)
		}
		return r
	}
	check.OK(open("a small range", step-1, false).Close())
	first := open("the first large range", step, pays)
	check.OK(open("one range too many", step, false).Close())
	check.OK(first.Close())
	check.OK(open("a range after the first has closed", step, pays).Close())
}

func TestAWriteTurnsTheCacheOnAgain(t *testing.T) {
	f := check.Must(os.OpenFile(newFile(t, nil), os.O_WRONLY, 0))
	check.OK(directio.WriteAt(int(f.Fd()), check.Noise(0, step), 0))
	if uncached(f) {
		t.Error("the next small write would be refused")
	}
	check.OK(f.Close())
}
