package objectio

import (
	"bytes"
	"context"
	"errors"
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/testutil"
)

func TestAWideReadShowsTheObjectAsItIs(t *testing.T) {
	b, data := testutil.Memory(), check.Noise(1, 3*RangeBytes)
	check.Put(b, "object", data)
	l, budget := inflight.NewLimiter(), inflight.NewBudget(5<<20)
	for expected, want := range map[int][]byte{
		len(data): data, len(data) + 1: data, 9 * RangeBytes: data, len(data) - 7: data[:len(data)-6], 2 * RangeBytes: data[:2*RangeBytes+1],
	} {
		Close(OpenWide(t.Context(), b, l, budget, "object", int64(expected))) // One that is not read gives its room back.
		body := OpenWide(t.Context(), b, l, budget, "object", int64(expected))
		if got, err := io.ReadAll(body); err != nil || !bytes.Equal(got, want) {
			t.Errorf("expecting %d bytes, got %d: %v", expected, len(got), err)
		}
		Close(body)
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for ctx, want := range map[context.Context]error{t.Context(): ErrMissing, ended: context.Canceled} {
		body := OpenWide(ctx, b, l, budget, "absent", 9*RangeBytes)
		if _, err := io.ReadAll(body); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
		Close(body)
	}
}

func TestAWideReadKeepsManyRequestsUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var waiting atomic.Int64
		b, answer := testutil.Memory(), make(chan struct{})
		check.Put(b, "object", make([]byte, 10*RangeBytes))
		far := testutil.Faulty(b, func(string, string) error { waiting.Add(1); <-answer; return nil })
		body := OpenWide(t.Context(), far, inflight.NewLimiter(), inflight.NewBudget(7*RangeBytes), "object", 10*RangeBytes)
		if synctest.Wait(); waiting.Load() != 6 {
			t.Errorf("%d requests are under way, in a budget for six", waiting.Load())
		}
		close(answer)
		Close(body)
	})
}

// slowPuts gives each Put 10 MB/s, of a link that carries so many of those.
type slowPuts struct {
	backend.Backend
	lanes         int64
	running, last atomic.Int64
}

func (s *slowPuts) Put(_ context.Context, _ string, data []byte, _ backend.PutOptions) error {
	defer s.running.Add(-1)
	s.running.Add(1)
	time.Sleep(time.Millisecond)
	s.last.Store(max(s.running.Load(), s.lanes))
	time.Sleep(time.Duration(int64(len(data)) * 100 * s.last.Load() / s.lanes))
	return nil
}

func TestUploadsTakeMoreMemoryOnlyForAFarStore(t *testing.T) {
	for lanes, wide := range map[int64]bool{20: true, 1: false} {
		synctest.Test(t, func(t *testing.T) {
			store, data := &slowPuts{lanes: lanes}, make([]byte, backend.MaxPut)
			u, most := NewUploader(t.Context(), store, inflight.NewLimiter()), int64(0)
			for range 70 {
				var o Upload
				check.OK(u.Start(&o, "object", backend.MaxPut, backend.PutOptions{}))
				check.Must(o.Write(data))
				check.OK(o.Finish(new(inflight.Group)))
				synctest.Wait()
				most = max(most, store.running.Load())
			}
			if check.OK(u.Wait()); most > 10 != wide {
				t.Errorf("a link for %d requests had %d at once", lanes, most)
			}
		})
	}
}
