//go:build live

package b2_test

import (
	"context"
	"net/url"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/b2"
	"github.com/quire-backup/quire/internal/dev/conformance"
)

func TestLive(t *testing.T) {
	conformance.RunLive(t, "QUIRE_TEST_B2_URL", func(ctx context.Context, u *url.URL) (backend.Backend, error) {
		cfg, err := b2.ParseURL(u)
		if err != nil {
			return nil, err
		}
		return b2.Open(ctx, b2.InTestMode(cfg))
	})
}
