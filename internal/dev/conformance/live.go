package conformance

import (
	"context"
	"crypto/rand"
	"net/url"
	"os"
	"testing"

	"github.com/quire-backup/quire/backend"
)

// RunLive runs the suite on the real bucket whose vault address is in the given environment
// variable. Each test works under a new prefix there, and removes what it stored.
func RunLive(t *testing.T, variable string, open func(context.Context, *url.URL) (backend.Backend, error)) {
	address, err := url.Parse(os.Getenv(variable))
	if err != nil || address.Host == "" {
		t.Fatalf("set %s to a vault's address", variable)
	}
	Run(t, func(t *testing.T) backend.Backend {
		// The test's own context has ended by the time of its clean-up.
		ctx := context.WithoutCancel(t.Context())
		b, err := open(ctx, address.JoinPath(rand.Text()))
		s := subject{t, b}
		s.must(err)
		t.Cleanup(func() {
			defer b.Close()
			for object, err := range b.List(ctx, "") {
				s.must(err)
				s.must(b.Delete(ctx, object.Name))
			}
			s.must(b.Sweep(ctx, "", func(backend.Leftover) bool { return true }))
		})
		return b
	})
}
