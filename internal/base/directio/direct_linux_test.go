package directio_test

import (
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

func TestOnlyLargeReadsWithATurnBypassTheCacheAndOnlyWhereItPays(t *testing.T) {
	path := newFile(t, make([]byte, step))
	var stat unix.Statfs_t
	check.OK(unix.Statfs(path, &stat))
	pays := slices.Contains([]uint32{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC}, uint32(stat.Type))
	readers := directio.NewReaders(1)
	open := func(what string, length int64, want bool) io.Closer {
		f := check.Must(os.Open(path))
		r := readers.Range(f, 0, length)
		if uncached(f) != want {
			t.Errorf("on a file system of type %#x, %s bypasses the cache: %v", stat.Type, what, !want)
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
