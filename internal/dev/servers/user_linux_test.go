//go:build servers

package servers_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/servers"
	"github.com/quire-backup/quire/internal/dev/testtree"
)

// user runs the real program against one server.
type user struct {
	*testing.T
	home string
	env  []string
}

// newUser has a home of their own, and so no cache.
func newUser(t *testing.T, env ...string) user { return user{t, t.TempDir(), env} }

func (u user) run(want int, args ...string) string {
	u.Helper()
	command := binary.Command(u.T, append(binary.Env(u.home, "QUIRE_PASSPHRASE=correct horse"), u.env...), args...)
	out, err := command.CombinedOutput()
	if command.ProcessState.ExitCode() != want {
		u.Fatalf("quire %s: %v, want exit code %d\n%s", strings.Join(args, " "), err, want, out)
	}
	return string(out)
}

func (u user) says(want int, words string, args ...string) {
	u.Helper()
	if out := u.run(want, args...); !strings.Contains(out, words) {
		u.Errorf("quire %s did not say %q:\n%s", strings.Join(args, " "), words, out)
	}
}

// wantRestored has a new user restore source from vault.
func (u user) wantRestored(vault, source string) {
	u.Helper()
	other := newUser(u.T, u.env...)
	other.run(0, "restore", vault, "--to", filepath.Join(other.home, "out"))
	if diff := testtree.Compare(source, filepath.Join(other.home, "out", filepath.Base(source)), testtree.Owners); len(diff) > 0 {
		u.Fatalf("the restored folder differs: %.20q", diff)
	}
}

// folder makes files of noise, and one that is sent in parts.
func folder(t *testing.T, files, size int) string {
	dir := filepath.Join(t.TempDir(), "home")
	for i := range files {
		check.OK(testtree.Write(dir, fmt.Sprintf("%d/%d: %s", i%10, i, check.Noise(uint64(i), i*size/files))))
	}
	check.OK(os.WriteFile(filepath.Join(dir, "large"), check.Noise(254, 20<<20), 0o600))
	return dir
}

func eachLayout(t *testing.T, test func(t *testing.T, layout string)) {
	for _, layout := range []string{"files", "packs"} {
		t.Run(layout, func(t *testing.T) { test(t, layout) })
	}
}

func roundTrips(t *testing.T, name string, s *servers.Server) {
	names := "the longest name that Quire uses fits"
	if name == "Garage" {
		names = "names of more than about 462 bytes do not fit"
	}
	newUser(t, s.Env...).says(0, names, "doctor", s.Address("doctor"))
	eachLayout(t, func(t *testing.T, layout string) {
		u, source, vault := newUser(t, s.Env...), folder(t, 50, 100_000), s.Address(layout)
		check.OK(testtree.Write(source, strings.Repeat("deep/", 35)+"file"))
		u.run(0, "backup", source, vault, "--layout", layout)
		check.OK(os.RemoveAll(filepath.Join(source, "1")))
		u.run(0, "backup", source, vault)
		u.run(0, "forget", vault, "--keep-last", "1", "--prune")
		u.run(0, "verify", vault, "--data")
		u.wantRestored(vault, source)
	})
}
