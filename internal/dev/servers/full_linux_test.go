//go:build servers && mounts

package servers_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/servers"
)

// This mounts a small file system, so it needs root.
func TestAFullDiskLosesNothingThatWasAcknowledged(t *testing.T) {
	ssh := startSSH(t, "")
	rclone := check.Must(servers.Rclone(t.TempDir(), nil))
	for name, s := range map[string]*servers.Server{"OpenSSH": ssh.Server, "rclone": rclone} {
		t.Run(name, func(t *testing.T) {
			eachLayout(t, func(t *testing.T, layout string) {
				disk := t.TempDir()
				vault := "rclone:my remote:" + disk
				if s != rclone {
					disk, vault = filepath.Join(ssh.Dir, layout), ssh.Address(layout)
				}
				check.OK(os.MkdirAll(disk, 0o700))
				check.OK(syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=30M"))
				t.Cleanup(func() { check.OK(syscall.Unmount(disk, syscall.MNT_DETACH)) })
				u, source, more := newUser(t, s.Env...), folder(t, 20, 100_000), filepath.Join(t.TempDir(), "more")
				u.run(0, "backup", source, vault, "--layout", layout)
				check.OK(os.WriteFile(more, check.Noise(255, 20<<20), 0o600))
				u.says(1, " space", "backup", more, vault)
				u.run(0, "verify", vault, "--data")
				u.wantRestored(vault, source)

				check.OK(syscall.Mount("tmpfs", disk, "tmpfs", syscall.MS_REMOUNT, "size=80M"))
				u.run(0, "backup", more, vault)
				u.run(0, "verify", vault, "--data")
			})
		})
	}
}
