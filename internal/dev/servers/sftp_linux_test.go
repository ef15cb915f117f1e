//go:build servers

package servers_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/servers"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

// login is more than the bytes that it takes to log in.
const login = 8 << 10

// behind puts a proxy in front of ssh. Each direction of each connection carries the number
// of bytes that life gives, and then end is called. It counts those ends.
func behind(t *testing.T, ssh *servers.SSH, life func() int64, end func()) (*servers.Server, *atomic.Int64) {
	listener, ends := check.Must(net.Listen("tcp", "127.0.0.1:0")), new(atomic.Int64)
	t.Cleanup(func() { check.OK(listener.Close()) })
	carry := func(to, from net.Conn) {
		defer to.Close()
		defer from.Close()
		if _, err := io.CopyN(to, from, login+life()); err == nil {
			ends.Add(1)
			end()
		}
	}
	direct := fmt.Sprint("127.0.0.1:", ssh.Port)
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			if server, err := net.Dial("tcp", direct); err == nil {
				go carry(client, server)
				go carry(server, client)
			}
		}
	}()
	return &servers.Server{Env: ssh.Env, Address: func(name string) string {
		return strings.Replace(ssh.Address(name), direct, listener.Addr().String(), 1)
	}}, ends
}

func TestSFTPOnAServerWithNoExtensions(t *testing.T) {
	ssh := startSSH(t, "-P posix-rename,fsync,statvfs")
	u, source := newUser(t, append(ssh.Env, "QUIRE_NEW_PASSPHRASE=correct horse")...), folder(t, 10, 1000)
	u.says(0, "cannot be asked to flush", "doctor", ssh.Address("v"))
	u.run(0, "backup", source, ssh.Address("v"))
	u.run(0, "rekey", ssh.Address("v"))
	u.wantRestored(ssh.Address("v"), source)
}

func TestSFTPSurvivesCutsAtRandom(t *testing.T) {
	ssh := startSSH(t, "")
	var mu sync.Mutex
	random, opened := rand.New(rand.NewPCG(1, 2)), 0
	// Most connections die young. Each fourth lives long enough for anything, so that no call runs out of attempts.
	proxy, cuts := behind(t, ssh, func() int64 {
		mu.Lock()
		defer mu.Unlock()
		if opened++; (opened-1)/2%4 == 3 {
			return 70 << 20
		}
		return 1 << (10 + random.IntN(15))
	}, func() {})
	t.Run("Conformance", func(t *testing.T) { conform(t, proxy, contract.MaxName) })
	eachLayout(t, func(t *testing.T, layout string) {
		u, source := newUser(t, ssh.Env...), folder(t, 200, 200_000)
		u.run(0, "backup", source, proxy.Address(layout), "--layout", layout)
		u.run(0, "verify", ssh.Address(layout), "--data")
		u.wantRestored(proxy.Address(layout), source)
	})
	if t.Log(cuts.Load(), "cuts"); cuts.Load() < 10 {
		t.Error("too few to mean anything")
	}
}

func TestSFTPLeavesAConnectionThatStandsStill(t *testing.T) {
	var frozen atomic.Bool
	proxy, _ := behind(t, startSSH(t, ""), func() int64 {
		if frozen.Load() {
			return math.MaxInt32
		}
		return 1 << 20
	}, func() {
		frozen.Store(true)
		<-t.Context().Done()
	})
	data := conformance.Bytes(1, 4<<20)
	b := check.Must(open(retry.WithOptions(t.Context(), retry.Options{Stall: 2 * time.Second}), proxy.Address("stalled")))
	defer b.Close()
	if err := b.Put(t.Context(), "object", data, backend.PutOptions{}); err != nil || !frozen.Load() {
		t.Fatalf("Put: %v", err)
	}

	// With the usual patience, only the context can end the call.
	frozen.Store(false)
	b = check.Must(open(retry.WithOptions(t.Context(), retry.Options{Stall: time.Hour}), proxy.Address("stalled")))
	defer b.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if err := b.Put(ctx, "object", data, backend.PutOptions{}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("Put: %v", err)
	}
}

func TestHostKeysAreAlwaysChecked(t *testing.T) {
	ssh := startSSH(t, "")
	vault, settings := ssh.Address("v"), string(check.Must(os.ReadFile(ssh.Config)))
	with := func(first, options string) user {
		config := filepath.Join(t.TempDir(), "config")
		check.OK(os.WriteFile(config, []byte(first+"\n"+settings), 0o600))
		return newUser(t, "QUIRE_SSH_COMMAND=ssh -F "+config+" "+options)
	}
	const forgetful = "UserKnownHostsFile /dev/null\n"
	for _, setting := range []string{"ask", "no", "accept-new"} {
		with(forgetful+"StrictHostKeyChecking "+setting, "").says(1, "does not know the host key", "init", vault)
	}
	with(forgetful, "-o StrictHostKeyChecking=no").says(1, "turns off the check", "init", vault)

	other := filepath.Join(t.TempDir(), "known_hosts")
	wrongKey := check.Must(os.ReadFile(filepath.Join(filepath.Dir(ssh.Config), "user.pub")))
	check.OK(os.WriteFile(other, append([]byte("quire-test "), wrongKey...), 0o600))
	with("StrictHostKeyChecking no\nUserKnownHostsFile "+other, "").says(1, "is not the one that ssh knows", "init", vault)
	with("PubkeyAuthentication no", "").says(1, "refused the login", "init", vault)
	if left := check.Must(os.ReadDir(ssh.Dir)); len(left) > 0 {
		t.Errorf("something was written: %v", left)
	}

	// A key that is accepted on first use, and remembered, is checked from then on.
	check.OK(os.Remove(other))
	with("StrictHostKeyChecking accept-new\nUserKnownHostsFile "+other, "").run(0, "init", strings.Replace(vault, ssh.Dir, "/~", 1))
	check.Must(os.Stat(filepath.Join(ssh.Dir, "v", ".MASTER_KEY")))
}

func TestAVaultMadeInADirectoryIsReadFromAReadOnlyServer(t *testing.T) {
	ssh := startSSH(t, "-R")
	u, source := newUser(t, ssh.Env...), folder(t, 10, 1000)
	u.run(0, "backup", source, filepath.Join(ssh.Dir, "v"))
	u.wantRestored(ssh.Address("v"), source)
	u.says(1, "permission denied", "doctor", ssh.Address("v"))
}

func TestRcloneNamesAMissingRemoteAndIgnoresADryRun(t *testing.T) {
	s := check.Must(servers.Rclone(t.TempDir(), nil))
	u, source := newUser(t, append(s.Env, "RCLONE_DRY_RUN=true", "RCLONE_EXCLUDE=*", "RCLONE_QUIET=true")...), folder(t, 10, 1000)
	u.says(1, `rclone has no remote named "absent"`, "init", "rclone:absent:vault")
	u.run(0, "backup", source, s.Address("v"))
	newUser(t, s.Env...).wantRestored(s.Address("v"), source)
}
