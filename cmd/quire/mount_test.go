//go:build fuse && unix

package main

import (
	"bufio"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/testtree"
)

func TestMountEndsOnInterruptWhileBusy(t *testing.T) {
	dir := t.TempDir()
	quire := func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), "quire", args...)
		cmd.Dir, cmd.Env = dir, binary.Env(filepath.Join(dir, "home"), "QUIRE_PASSPHRASE=correct horse")
		cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
		return cmd
	}
	check.OK(testtree.Write(dir, "photos/cat: meow"))
	check.OK(quire("backup", "photos", "vault").Run())
	if out, err := quire("mount", "vault", "photos").CombinedOutput(); err == nil || !strings.Contains(string(out), "photos is not empty") {
		t.Fatalf("mounting over files: %v: %s", err, out)
	}

	mount := quire("mount", "vault", "my backups", "--json")
	rows := bufio.NewReader(check.Must(mount.StdoutPipe()))
	check.OK(mount.Start())
	if row, err := rows.ReadString('\n'); !strings.Contains(row, `"my backups"`) {
		t.Fatalf("the first row is %q, %v", row, err)
	}
	path := filepath.Join(dir, "my backups/latest/photos/cat")
	if got := check.Must(os.ReadFile(path)); string(got) != "meow" {
		t.Errorf("read %q", got)
	}
	busy := check.Must(os.Open(path))
	defer busy.Close()
	check.OK(mount.Process.Signal(os.Interrupt))
	if err := mount.Wait(); err != nil {
		t.Errorf("after Ctrl-C: %v", err)
	}
	if _, err := os.Stat(filepath.Join(dir, "my backups")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the mount point is left: %v", err)
	}
}
