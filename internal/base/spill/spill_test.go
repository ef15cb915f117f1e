package spill

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func wantSorted(t tester, s *Sorter, records [][]byte) {
	t.Helper()
	var got [][]byte
	for record, err := range s.All() {
		must(t, err)
		got = append(got, bytes.Clone(record))
	}
	if want := slices.SortedFunc(slices.Values(records), bytes.Compare); !slices.EqualFunc(got, want, bytes.Equal) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func TestSorterSortsWhateverTheDiskDoes(t *testing.T) {
	good := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		s := NewSorter(rapid.SampledFrom([]string{good, good, filepath.Join(good, "missing")}).Draw(t, "dir"))
		defer s.Close()
		s.limit = rapid.IntRange(1, 300).Draw(t, "limit")
		var records [][]byte
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				record := bytes.Repeat(rapid.SliceOfN(rapid.Byte(), 0, 3).Draw(t, "bytes"), rapid.IntRange(1, 200).Draw(t, "times"))
				records = append(records, record)
				must(t, s.Add(record))
			},
			"read": func(t *rapid.T) { wantSorted(t, s, records) },
			"fill the disk": func(*rapid.T) {
				if s.file != nil && len(records)%4 == 0 {
					s.file.err = errors.New("full")
				}
			},
		})
		wantSorted(t, s, records)
	})
}

func TestAMillionRecordsTakeAFewMiB(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	const count = 1_000_000
	before, s := heap(), NewSorter(t.TempDir())
	defer s.Close()
	for i := range count {
		must(t, s.Add(fmt.Appendf(nil, "file-%07d", i*7919%count)))
	}
	i := 0
	for record, err := range s.All() {
		if err != nil || string(record) != fmt.Sprintf("file-%07d", i) {
			t.Fatalf("record %d is %q, %v", i, record, err)
		}
		if i++; i == count/2 {
			if used := heap() - before; used > 4<<20 {
				t.Errorf("the sorter holds %d bytes", used)
			}
		}
	}
	if i != count {
		t.Errorf("got %d records", i)
	}
}

func TestSorterReportsAnUnreadableFile(t *testing.T) {
	s := NewSorter(t.TempDir())
	s.limit = 1
	must(t, s.Add([]byte("a")))
	must(t, s.file.file.Truncate(0))
	var failed error
	for _, failed = range s.All() {
	}
	must(t, s.Close())
	if failed == nil || s.Add(nil) == nil {
		t.Error("a lost record, or one added after Close, went unnoticed")
	}
}

func TestFileReadsAnyRange(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		f, err := NewFile(dir)
		must(t, err)
		defer f.Close()
		var all []byte
		for i, size := range rapid.SliceOfN(rapid.IntRange(0, 2*writeSize), 1, 4).Draw(t, "writes") {
			piece := bytes.Repeat([]byte{byte(i), 1, 2}, size)[:size]
			_, err := f.Write(piece)
			must(t, err)
			all = append(all, piece...)
		}
		offset := rapid.IntRange(0, len(all)).Draw(t, "offset")
		got := make([]byte, rapid.IntRange(0, len(all)+1).Draw(t, "length"))
		n, err := f.ReadAt(got, int64(offset))
		want := all[offset:min(offset+len(got), len(all))]
		if f.Size() != int64(len(all)) || !bytes.Equal(got[:n], want) || errors.Is(err, io.EOF) != (n < len(got)) {
			t.Fatalf("read %d bytes of %d: %v", n, len(want), err)
		}
	})
}

func TestFileLeavesNothingToRead(t *testing.T) {
	dir, secret := t.TempDir(), []byte("holiday/secret plans.txt")
	var stored [2][]byte
	for i := range stored {
		f, err := NewFile(dir)
		must(t, err)
		_, err = f.Write(secret)
		must(t, err)
		stored[i], err = io.ReadAll(f.file)
		must(t, errors.Join(err, f.Close()))
	}
	if len(stored[0]) != len(secret) || bytes.Equal(stored[0], secret) || bytes.Equal(stored[0], stored[1]) {
		t.Errorf("stored as %q", stored)
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

func FuzzDamagedRun(f *testing.F) {
	f.Add([]byte("\x01a\x02bc"))
	f.Add([]byte("\xff\xff\xff\xff\x7fa"))
	f.Add([]byte("\x80\x00\x05a"))
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, run []byte) {
		s := NewSorter(dir)
		defer s.Close()
		var err error
		s.file, err = NewFile(dir)
		must(t, err)
		_, err = s.file.Write(run)
		must(t, err)
		s.runs = []span{{0, int64(len(run))}}
		used := 0
		for record, err := range s.All() {
			if used += len(record) + 1; err == nil && used > len(run) {
				t.Fatalf("read %d bytes from a run of %d", used, len(run))
			}
		}
	})
}
