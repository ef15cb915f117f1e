package conformance

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

func newLocationIsEmpty(s subject) {
	s.wantList("")
	s.wantList("a/b")
	s.wantMissing("a/b")
	s.must(s.b.Delete(s.Context(), "a/b"))
	if shown := s.sweep("", true); len(shown) > 0 {
		s.Fatalf("leftovers in a new location: %v", shown)
	}
}

func putAndReplace(s subject) {
	for i, opt := range []backend.PutOptions{
		{},
		{Durable: true},
		{Contents: true, Metadata: map[string]string{"encrypted_format": "PBKDF2_AES_GCM", "too_long": strings.Repeat("x", 9000)}},
	} {
		for _, size := range []int{70000, 0, 1} {
			data := Bytes(byte(i), size)
			s.must(s.b.Put(s.Context(), "dir/object", data, opt))
			clear(data)
			s.wantObject("dir/object", Bytes(byte(i), size))
		}
	}
	s.wantList("", "dir/object")
	for object, err := range s.b.List(s.Context(), "") {
		s.must(err)
		if object.Size != 1 || time.Since(object.Modified).Abs() > 24*time.Hour {
			s.Fatalf("listed as %+v", object)
		}
	}
}

func putIsAtomic(s subject) {
	versions := [][]byte{Bytes(1, 200000), Bytes(2, 100000)}
	s.put("key", versions[0])
	var writer errgroup.Group
	writer.Go(func() error {
		for i := range 10 {
			if err := s.b.Put(s.Context(), "key", versions[i%2], backend.PutOptions{}); err != nil {
				return err
			}
		}
		return nil
	})
	for range 20 {
		got, err := Read(s.T, s.b, "key", 0, -1)
		switch {
		case err != nil && strings.Contains(err.Error(), "was replaced"): // A broken download may not go on in another version.
		case err != nil:
			s.Error(err)
		case !bytes.Equal(got, versions[0]) && !bytes.Equal(got, versions[1]):
			s.Errorf("read %d bytes that are neither version", len(got))
		}
	}
	s.must(writer.Wait())
}

func largestPut(s subject) {
	data := Bytes(3, 64<<20)
	s.put("pack", data)
	s.wantRange("pack", 63<<20, -1, data[63<<20:])
}

func nameOfLength(n int) string {
	dirs := (n - 2) / 100
	return strings.Repeat(strings.Repeat("n", 99)+"/", dirs) + strings.Repeat("n", n-100*dirs)
}

func names(s subject, longest int) {
	if longest < contract.MaxName {
		WantKind(s.T, Put(s.T, s.b, nameOfLength(longest+1)), backend.ErrRejected)
	}
	all := []string{".MASTER_KEY", ".quire/a-b_c.D", "-", "a..b/..c", "x.tmp", nameOfLength(longest)}
	for _, name := range all {
		s.put(name, []byte(name))
		s.wantObject(name, []byte(name))
	}
	s.wantList("", all...)
	s.wantMissing(".quire")
	s.wantMissing("x.tmp/below")
}

func badNames(s subject) {
	s.put("a/b", nil)
	for _, name := range []string{"", ".", "..", "../x", "a/../c", "/a", "c/", "a//b", `a\b`, "a b", "a\x00", "é", strings.Repeat("n/", 400) + "n"} {
		if s.b.Put(s.Context(), name, nil, backend.PutOptions{}) == nil {
			s.Errorf("Put accepted %q", name)
		}
		if _, err := s.b.Begin(s.Context(), name, backend.MaxPut+1, backend.PutOptions{}); err == nil {
			s.Errorf("Begin accepted %q", name)
		}
		if _, err := Read(s.T, s.b, name, 0, -1); err == nil {
			s.Errorf("Get accepted %q", name)
		}
	}
	_ = s.b.Delete(s.Context(), "a/../a/b", "a//b") // Refused or ignored, they must not reach a/b.
	s.wantList("", "a/b")
}

func ranges(s subject) {
	data := Bytes(4, 1000)
	s.put("object", data)
	s.put("empty", nil)
	for _, offset := range []int64{0, 1, 999, 1000, 5000} {
		for _, length := range []int64{-1, 0, 1, 500, 1000, math.MaxInt64} {
			want := data[min(offset, 1000):]
			if length >= 0 {
				want = want[:min(length, int64(len(want)))]
			}
			s.wantRange("object", offset, length, want)
		}
	}
	s.wantRange("empty", 0, 10, nil)
	s.wantRange("empty", 3, -1, nil)
}

func listByPrefix(s subject) {
	all := []string{"a/b/c", "a/b/d", "a/bc", "ab/c", "abc", "b"}
	for _, name := range all {
		s.put(name, nil)
	}
	for _, prefix := range []string{"", "a", "a/", "a/b", "a/b/", "a/b/c", "a/b/c/", "ab", "z", "z/z/"} {
		s.wantList(prefix, slices.DeleteFunc(slices.Clone(all), func(name string) bool { return !strings.HasPrefix(name, prefix) })...)
	}
	// The runtime panics if the listing goes on after this break.
	for _, err := range s.b.List(s.Context(), "") {
		s.must(err)
		break
	}
}

func listBesideChanges(s subject) {
	var stable []string
	var group errgroup.Group
	for i := range 30 {
		name := fmt.Sprintf("d%d/stable%d", i%3, i)
		stable = append(stable, name)
		group.Go(func() error { return s.b.Put(s.Context(), name, nil, backend.PutOptions{}) })
	}
	s.must(group.Wait())
	for i := range 3 {
		group.Go(func() (err error) {
			name := fmt.Sprintf("d0/passing/%d", i)
			for range 5 {
				err = errors.Join(err, s.b.Put(s.Context(), name, nil, backend.PutOptions{}), s.b.Delete(s.Context(), name))
			}
			return err
		})
	}
	slices.Sort(stable)
	for range 5 {
		got, err := Names(s.T, s.b, "")
		got = slices.DeleteFunc(got, func(name string) bool { return strings.Contains(name, "passing") })
		if err != nil || !slices.Equal(got, stable) {
			s.Errorf("List = %q, %v; want %q", got, err, stable)
		}
	}
	s.must(group.Wait())
	s.wantList("", stable...)
}

func deletion(s subject) {
	for _, name := range []string{"a/one", "a/one", "a/one2", "a/two", "b/c/three"} {
		s.put(name, []byte(name))
	}
	s.must(s.b.Delete(s.Context()))
	s.must(s.b.Delete(s.Context(), "a/one", "never/there", "b/c/three", "a"))
	s.wantMissing("a/one")
	s.wantList("", "a/one2", "a/two")
	for _, l := range s.sweep("", false) {
		if l.Name == "a/one" || l.Name == "b/c/three" {
			s.Errorf("Delete left %+v", l)
		}
	}
	s.put("b", nil)
	s.wantList("b", "b")
}

func cancelled(s subject) {
	s.put("object", nil)
	ctx, cancel := context.WithCancel(s.Context())
	cancel()
	_, getErr := s.b.Get(ctx, "object", 0, -1)
	var listErr error
	for _, err := range s.b.List(ctx, "") {
		listErr = err
	}
	for call, err := range map[string]error{
		"Get": getErr, "List": listErr,
		"Put":    s.b.Put(ctx, "other", nil, backend.PutOptions{}),
		"Delete": s.b.Delete(ctx, "object"),
	} {
		if !errors.Is(err, context.Canceled) {
			s.Errorf("%s with a cancelled context: %v", call, err)
		}
	}
	s.wantList("", "object")
}
