// Package conformance checks a backend against the contract in package backend.
package conformance

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// Run tests the backends that open returns. Each must be new and empty; Run closes it.
func Run(t *testing.T, open func(t *testing.T) backend.Backend) { RunWithin(t, contract.MaxName, open) }

// RunWithin is Run for a store that takes names of up to longest bytes, and must reject a longer one.
func RunWithin(t *testing.T, longest int, open func(t *testing.T) backend.Backend) {
	for _, c := range []struct {
		name string
		test func(subject)
	}{
		{"NewLocationIsEmpty", newLocationIsEmpty},
		{"PutAndReplace", putAndReplace},
		{"PutIsAtomic", putIsAtomic},
		{"LargestPut", largestPut},
		{"Names", func(s subject) { names(s, longest) }},
		{"BadNames", badNames},
		{"Ranges", ranges},
		{"ListByPrefix", listByPrefix},
		{"ListBesideChanges", listBesideChanges},
		{"Delete", deletion},
		{"Cancelled", cancelled},
		{"Parts", inParts},
		{"MissingPart", missingPart},
		{"SweepUnfinished", sweepUnfinished},
		{"SweepVersions", sweepVersions},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := subject{t, open(t)}
			c.test(s)
			s.must(s.b.Flush(t.Context()))
			s.must(s.b.Close())
		})
	}
}

// subject is a backend under test.
type subject struct {
	*testing.T
	b backend.Backend
}

// Bytes returns n bytes that depend only on seed.
func Bytes(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// Read returns a range of an object.
func Read(t testing.TB, b backend.Backend, name string, offset, length int64) ([]byte, error) {
	body, err := b.Get(t.Context(), name, offset, length)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	return io.ReadAll(body)
}

// Names returns the sorted names under prefix.
func Names(t testing.TB, b backend.Backend, prefix string) ([]string, error) {
	var all []string
	for object, err := range b.List(t.Context(), prefix) {
		if err != nil {
			return nil, err
		}
		all = append(all, object.Name)
	}
	slices.Sort(all)
	return all, nil
}

func (s subject) must(err error) {
	s.Helper()
	Must(s.T, err)
}

func (s subject) put(name string, data []byte) {
	s.Helper()
	s.must(s.b.Put(s.Context(), name, data, backend.PutOptions{}))
}

func (s subject) wantObject(name string, want []byte) {
	s.Helper()
	s.wantRange(name, 0, -1, want)
}

func (s subject) wantRange(name string, offset, length int64, want []byte) {
	s.Helper()
	got, err := Read(s.T, s.b, name, offset, length)
	if err != nil || !bytes.Equal(got, want) {
		s.Fatalf("Get(%s, %d, %d) = %d bytes %.8x, %v; want %d bytes %.8x", name, offset, length, len(got), got, err, len(want), want)
	}
}

func (s subject) wantMissing(name string) {
	s.Helper()
	for _, length := range []int64{-1, 0, 5} {
		if _, err := Read(s.T, s.b, name, 0, length); !errors.Is(err, fs.ErrNotExist) {
			s.Fatalf("Get(%s, 0, %d): %v; want fs.ErrNotExist", name, length, err)
		}
	}
}

func (s subject) wantList(prefix string, want ...string) {
	s.Helper()
	got, err := Names(s.T, s.b, prefix)
	if err != nil || !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		s.Fatalf("List(%q) = %q, %v; want %q", prefix, got, err, want)
	}
}

func (s subject) sweep(prefix string, drop bool) []backend.Leftover {
	s.Helper()
	var shown []backend.Leftover
	s.must(s.b.Sweep(s.Context(), prefix, func(l backend.Leftover) bool {
		shown = append(shown, l)
		return drop
	}))
	return shown
}
