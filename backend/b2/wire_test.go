package b2_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/b2"
	"github.com/quire-backup/quire/internal/dev/b2server"
	c "github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/faultproxy"
	"github.com/quire-backup/quire/internal/transfer/retry"
	"github.com/quire-backup/quire/internal/transfer/throttle"
)

func TestAStallIsNoticed(t *testing.T) {
	proxy := faultproxy.Start(t, b2server.Start(t, b2server.Options{}).Endpoint, faultproxy.Options{Rate: 1, Faults: []faultproxy.Fault{faultproxy.Stall}})
	ctx := retry.WithOptions(t.Context(), retry.Options{Attempts: 2, FirstPause: 1, Stall: 20 * time.Millisecond})
	if _, err := b2.Open(ctx, config(proxy.Endpoint)); err == nil || !strings.HasSuffix(err.Error(), "stood still for 20ms (gave up after attempt 2)") {
		t.Errorf("Open: %v", err)
	}
}

func TestALimitedUploadTricklesOut(t *testing.T) {
	proxy := faultproxy.Start(t, b2server.Start(t, b2server.Options{}).Endpoint, faultproxy.Options{})
	b := throttle.Wrap(open(t, config(proxy.Endpoint)), 100_000, 0)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	// The whole would take ten minutes. Its start must show on the wire long before.
	go func() { done <- b.Put(ctx, "a", make([]byte, 60_000_000), backend.PutOptions{}) }()
	for up := int64(0); up < 20_000; up, _ = proxy.Bytes() {
		time.Sleep(time.Millisecond)
	}
	cancel()
	err := <-done
	if up, _ := proxy.Bytes(); !errors.Is(err, context.Canceled) || up > 30_000_000 {
		t.Errorf("%v after %d bytes", err, up)
	}
}

// BenchmarkLimit reports the rate reached over HTTP as a share of the limit.
func BenchmarkLimit(b *testing.B) {
	const limit = 5 << 20
	store, err := b2.Open(b.Context(), config(b2server.Start(b, b2server.Options{}).Endpoint))
	c.Must(b, err)
	defer store.Close()
	store, data := throttle.Wrap(store, limit, limit), c.Bytes(1, 16<<20)
	measure := func(name string, transfer func() error) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				c.Must(b, transfer())
			}
			b.ReportMetric(float64(b.N*len(data))/b.Elapsed().Seconds()/limit, "of-limit")
		})
	}
	put := func() error { return store.Put(b.Context(), "a", data, backend.PutOptions{}) }
	c.Must(b, put())
	measure("up", put)
	measure("down", func() error {
		_, err := c.Read(b, store, "a", 0, -1)
		return err
	})
}
