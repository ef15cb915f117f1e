//go:build python

package b2server_test

import (
	"os/exec"
	"testing"

	"github.com/quire-backup/quire/internal/dev/b2server"
)

// This needs Debian's python3-b2sdk, hence the build tag.
func TestBackblazesOwnClientWorks(t *testing.T) {
	s := b2server.Start(t, b2server.Options{PageSize: 1})
	client := exec.CommandContext(t.Context(), "/usr/bin/python3", "testdata/sdk_client.py", s.Endpoint, b2server.MasterKeyID, b2server.MasterKey, b2server.Bucket)
	if out, err := client.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	if got, want := s.Stored(), int64(len("first")+11_000_000); got != want {
		t.Errorf("the server holds %d bytes; want %d", got, want)
	}
}
