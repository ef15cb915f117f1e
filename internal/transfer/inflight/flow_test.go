package inflight

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
)

var errBroken = errors.New("broken")

// The clock in these tests is synctest's, so times are exact.
func TestLimiterFindsWhatAStoreCanTake(t *testing.T) {
	const requests, latency = 6000, 20 * time.Millisecond
	for _, capacity := range []int{2, 32, 1000} {
		synctest.Test(t, func(t *testing.T) {
			var mu sync.Mutex
			inFlight, peak, serving, start := 0, 0, make(chan struct{}, capacity), time.Now()
			count := func(n int) { mu.Lock(); inFlight += n; peak = max(peak, inFlight); mu.Unlock() }
			l := NewLimiter()
			check.OK(Each(t.Context(), l, make([]int, requests), func(context.Context, int, int) error {
				count(1)
				serving <- struct{}{}
				time.Sleep(latency)
				<-serving
				count(-1)
				return nil
			}))
			best := requests * latency / time.Duration(min(capacity, most))
			if took := time.Since(start); took > 2*best || peak > min(most, max(4*capacity, 2*first)) {
				t.Errorf("a store that takes %d at once got up to %d, and needed %v where %v would do", capacity, peak, took, best)
			}
			if len(l.slots) != l.limit || l.debt != 0 {
				t.Errorf("%d of %d slots came back, with a debt of %d", len(l.slots), l.limit, l.debt)
			}
		})
	}
}

func TestEachStopsAtTheFirstError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ran := make([]bool, 10_000)
		err := Each(t.Context(), NewLimiter(), ran, func(_ context.Context, i int, _ bool) error {
			time.Sleep(time.Millisecond)
			if ran[i] = true; i == 20 {
				return errBroken
			}
			return nil
		})
		if !errors.Is(err, errBroken) || ran[len(ran)-1] {
			t.Errorf("got %v; the last item ran: %v", err, ran[len(ran)-1])
		}
	})
}

func TestBudgetGrantsAnOversizeRequestAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := NewBudget(10)
		check.OK(b.Take(t.Context(), 99))
		ctx, cancel := context.WithTimeoutCause(t.Context(), time.Hour, errBroken)
		defer cancel()
		if err := b.Take(ctx, 1); !errors.Is(err, errBroken) {
			t.Errorf("got %v while the budget was spent", err)
		}
		b.Give(99)
		check.OK(b.Take(t.Context(), 10))
	})
}

func TestQueueKeepsOrderAndGroupKeepsTheFirstError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q Queue
		var g Group
		var order []int
		for i, err := range []error{errBroken, io.EOF, nil} {
			done := q.Add(func() { time.Sleep(time.Hour >> i); order = append(order, i) })
			g.Go(func() error { <-done; return err })
		}
		if err := g.Wait(); !errors.Is(err, errBroken) || !slices.Equal(order, []int{0, 1, 2}) {
			t.Errorf("got %v after %v", err, order)
		}
	})
}

func TestAheadGivesEveryByteBeforeTheError(t *testing.T) {
	for _, size := range []int{0, 1, aheadSize, 3*aheadSize + 1} {
		for _, end := range []error{nil, errBroken} {
			for _, wrap := range []func(io.Reader) io.Reader{iotest.HalfReader, func(r io.Reader) io.Reader { return r }} {
				data, tail := check.Noise(1, size), io.Reader(new(bytes.Buffer))
				if end != nil {
					tail = iotest.ErrReader(end)
				}
				var got bytes.Buffer
				a := ReadAhead(iotest.DataErrReader(io.MultiReader(bytes.NewReader(data), tail)))
				_, err := io.Copy(&got, wrap(a))
				if a.Close(); !errors.Is(err, end) || !bytes.Equal(got.Bytes(), data) {
					t.Errorf("got %d of %d bytes and %v, want %v", got.Len(), size, err, end)
				}
			}
		}
	}
	src := bytes.NewReader(make([]byte, 64*aheadSize))
	if ReadAhead(src).Close(); src.Len() == 0 {
		t.Error("Close read the source to its end")
	}
}
