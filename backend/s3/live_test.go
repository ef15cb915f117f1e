//go:build live

package s3_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/conformance"
)

func TestLive(t *testing.T) { conformance.RunLive(t, "QUIRE_TEST_S3_URL", openURL) }
