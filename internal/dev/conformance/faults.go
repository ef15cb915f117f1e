package conformance

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/faultproxy"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

// EachFault has every kind of fault meet every operation of the server at endpoint, and checks
// that the backend gets over them all. Want is the number of such pairs. Each backend that open
// returns must be empty.
func EachFault(t *testing.T, endpoint string, want int, open func(ctx context.Context, endpoint string) (backend.Backend, error)) {
	var mu sync.Mutex
	total := 0
	try := func(fault faultproxy.Fault, stall time.Duration) {
		t.Run(string(fault), func(t *testing.T) {
			proxy := faultproxy.Start(t, endpoint, faultproxy.Options{FirstOfEach: fault})
			opt := retry.OptionsOf(Hasty(t))
			opt.Stall = stall
			b, err := open(retry.WithOptions(t.Context(), opt), proxy.Endpoint)
			Must(t, err)
			defer b.Close()
			s := subject{t, b}
			s.useSmallObjects()
			// A short watchdog would also catch a busy machine that is still writing a part.
			if stall == 0 {
				s.useParts()
			}
			s.sweep("", true)
			if left := s.sweep("", false); len(left) > 0 {
				t.Errorf("Sweep left %+v", left)
			}
			s.wantList("")
			t.Logf("met %d operations", proxy.Injected()[fault])
			mu.Lock()
			defer mu.Unlock()
			total += proxy.Injected()[fault]
		})
	}
	// Stalls mostly wait, so they do it beside the others.
	var stalls sync.WaitGroup
	for _, fault := range faultproxy.All() {
		if fault == faultproxy.Stall || fault == faultproxy.StalledBody {
			stalls.Go(func() { try(fault, 500*time.Millisecond) })
		} else {
			try(fault, 0)
		}
	}
	if stalls.Wait(); total != want {
		t.Errorf("tried %d pairs of a fault and an operation; want %d", total, want)
	}
}

func (s subject) useSmallObjects() {
	data := Bytes(7, 100_000)
	s.put("a", data)
	s.wantRange("a", 10, 90_000, data[10:90_010])
	s.must(Put(s.T, s.b, "b", "c"))
	s.wantList("", "a", "b", "c")
	s.must(s.b.Delete(s.Context(), "a", "b"))
	s.must(s.b.Delete(s.Context(), "c"))
	s.wantMissing("a")
}

func (s subject) useParts() {
	CommitAfter(s.T, s.b, func() {})
	s.must(s.b.Delete(s.Context(), "large"))
	s.must(s.begin("aborted", backend.MaxPut+1).Abort(s.Context()))
	s.must(s.begin("abandoned", backend.MaxPut+1).Put(s.Context(), 1, []byte{1}))
}
