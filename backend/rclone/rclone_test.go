package rclone

import (
	"errors"
	"strings"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

// The tests that run rclone are in internal/dev/servers.

func TestWhatKeepsItFromOpeningIsNamed(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	for remote, want := range map[string]string{"drive:vault": "needs the program rclone", "vault": "REMOTE:path", "--config=x:y": "REMOTE:path"} {
		if _, err := Open(t.Context(), remote); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", remote, err)
		}
	}
}

func TestAFailureGetsItsKindFromItsWords(t *testing.T) {
	const name = "a/forbidden"
	for words, want := range map[string]error{
		"write /v/a/forbidden: no space left on device":                                                 backend.ErrFull,
		"googleapi: Error 403: The user's Drive storage quota has been exceeded., storageQuotaExceeded": backend.ErrFull,
		"googleapi: Error 403: Quota exceeded for quota metric 'Queries', rateLimitExceeded":            nil,
		"invalidRequest: pathIsTooLong: Path exceeds maximum length":                                    backend.ErrRejected,
		"open /v/a/forbidden: permission denied":                                                        backend.ErrDenied,
		"a/forbidden: connection reset by peer":                                                         nil,
	} {
		err := (&store{remote: "r:"}).explain("write", name, failure(words))
		if retry.IsTransient(err) != (want == nil) || want != nil && !errors.Is(err, want) {
			t.Errorf("%s: got %v; want %v", words, err, want)
		}
	}
}
