// Package check has what the tests of the vault format share.
package check

import (
	"errors"
	"iter"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/crypt"
)

// Must returns value, and panics on an error.
func Must[T any](value T, err error) T {
	OK(err)
	return value
}

// OK panics on an error.
func OK(err error) {
	if err != nil {
		panic(err)
	}
}

// Noise returns bytes that look random and depend only on seed.
func Noise(seed uint64, size int) []byte {
	data := make([]byte, size)
	Must(rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(data))
	return data
}

// Flips yields a copy of data for each byte, with one bit of that byte flipped.
func Flips(data []byte) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		for i := range data {
			if !yield(i, Flip(data, i)) {
				return
			}
		}
	}
}

// Flip returns a copy of data with one bit of byte i flipped.
func Flip(data []byte, i int) []byte {
	data = slices.Clone(data)
	data[i] ^= 1 << (i % 8)
	return data
}

// Failer is a *testing.T or a *rapid.T.
type Failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// Damaged fails unless err is crypt.ErrDamaged. What says which case this is.
func Damaged(t Failer, err error, what ...any) {
	t.Helper()
	if !errors.Is(err, crypt.ErrDamaged) {
		t.Fatalf("%v: got %v, want damage", what, err)
	}
}

// Allocates fails if work allocates more than limit bytes. No other test may be running.
func Allocates(t testing.TB, limit uint64, work func()) {
	t.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > limit {
		t.Fatalf("%d bytes were allocated, want at most %d", used, limit)
	}
}

// Backend returns a backend in a new directory.
func Backend(t testing.TB) backend.Backend {
	b := Must(local.Open(t.TempDir()))
	t.Cleanup(func() { OK(b.Close()) })
	return b
}
