//go:build servers && large

package servers_test

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/servers"
)

func TestTheGoDistributionComesBackFromEachServer(t *testing.T) {
	root := check.Must(filepath.EvalSymlinks(strings.TrimSpace(string(check.Must(exec.Command("go", "env", "GOROOT").Output())))))
	eachServer(t, func(t *testing.T, _ string, s *servers.Server) {
		eachLayout(t, func(t *testing.T, layout string) {
			u := newUser(t, s.Env...)
			t.Log(u.run(0, "backup", root, s.Address(layout), "--layout", layout))
			u.wantRestored(s.Address(layout), root)
		})
	})
}
