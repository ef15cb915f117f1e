//go:build unix

package reliability_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/vault/tuning"
	quire "github.com/quire-backup/quire/sync"
)

// user runs the real program in a directory of their own, where they have "home" and "vault".
type user struct {
	*testing.T
	dir string
}

func newUser(t *testing.T) user {
	u := user{t, t.TempDir()}
	check.OK(os.Mkdir(u.path("home"), 0o700))
	return u
}

func (u user) path(name string) string { return filepath.Join(u.dir, name) }

// create makes the vault with a key derivation that costs nothing.
func (u user) create(layout string) (id string) {
	b := check.Must(local.Open(u.path("vault")))
	defer b.Close()
	return check.Must(quire.Create(tuning.With(u.Context(), tuning.Quick()), b, quire.Options{Passphrase: passphrase, Layout: layout})).ID()
}

// fill writes files of noise, which differ with seed.
func (u user) fill(seed uint64, count, size int) {
	for i := range count {
		check.OK(os.WriteFile(u.path(fmt.Sprintf("home/%04d", i)), check.Noise(seed<<16+uint64(i), size), 0o600))
	}
}

func (u user) command(args ...string) *exec.Cmd {
	command := binary.Command(u.T, binary.Env(u.dir, "QUIRE_PASSPHRASE="+passphrase), args...)
	command.Dir = u.dir
	return command
}

// run wants an exit code, and returns what the program wrote.
func (u user) run(want int, args ...string) (stdout, stderr string) {
	u.Helper()
	var out, errs bytes.Buffer
	command := u.command(args...)
	command.Stdout, command.Stderr = &out, &errs
	if err := command.Run(); command.ProcessState.ExitCode() != want {
		u.Fatalf("quire %s: %v, want exit code %d\n%s%s", strings.Join(args, " "), err, want, &out, &errs)
	}
	return out.String(), errs.String()
}

func (u user) wantRestored() {
	u.Helper()
	u.run(0, "restore", "vault", "--to", "out")
	if diff := testtree.Compare(u.path("home"), u.path("out/home")); len(diff) > 0 {
		u.Fatalf("the restored folder differs: %q", diff)
	}
}

func sizeOf(dir string) (size int64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}

// killWhen sends SIGKILL once dir holds size bytes, and reports whether that came before the
// program's end. The program runs in short bursts, so that a busy machine does not miss the moment.
func (u user) killWhen(dir string, size int64, args ...string) bool {
	command := u.command(args...)
	check.OK(command.Start())
	ended := make(chan error, 1)
	go func() { ended <- command.Wait() }()
	for len(ended) == 0 && sizeOf(u.path(dir)) < size {
		_ = command.Process.Signal(syscall.SIGCONT)
		time.Sleep(2 * time.Millisecond)
		_ = command.Process.Signal(syscall.SIGSTOP)
	}
	_ = command.Process.Kill()
	if err := <-ended; err != nil && command.ProcessState.Exited() {
		u.Fatalf("quire %s: %v", strings.Join(args, " "), err)
	}
	return !command.ProcessState.Exited()
}

func TestKillingTheProgram(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		const fileSize = 256 << 10
		u, files, kills := newUser(t), 512, 0
		if testing.Short() {
			files = 64
		}
		total := int64(files) * fileSize
		id := u.create(layout)
		u.fill(*firstSeed, files, fileSize)
		kill := func(dir string, size int64, args ...string) {
			if u.killWhen(dir, size, args...) {
				kills++
			}
		}
		empty := sizeOf(u.path("vault"))
		for _, size := range []int64{1, total / 16, total / 8} {
			kill("vault", empty+size, "backup", "home", "vault")
			u.run(0, "verify", "vault")
		}
		// The last kill comes after whole packs, or after a checkpoint, which takes about 100 bytes a file.
		if layout == quire.Packs {
			kill("vault", sizeOf(u.path("vault"))+total/2, "backup", "home", "vault")
		} else {
			kill(".cache/quire/"+id+"/journals", 10_000, "backup", "home", "vault")
		}
		out, _ := u.run(0, "backup", "--json", "home", "vault")
		var last struct {
			Uploaded int64 `json:"bytes_uploaded"`
		}
		rows := strings.Split(strings.TrimSpace(out), "\n")
		if err := json.Unmarshal([]byte(rows[len(rows)-1]), &last); err != nil || !testing.Short() && last.Uploaded > total*9/10 {
			t.Errorf("the backup did not carry on: it uploaded %d bytes of %d (%v)", last.Uploaded, total, err)
		}
		// The leases name processes of this machine that are gone, so nothing waits for them.
		if u.run(0, "prune", "vault"); sizeOf(u.path("vault")) > empty+total+total/10 {
			t.Errorf("after a prune the vault holds %d bytes, for %d", sizeOf(u.path("vault")), total)
		}
		for _, size := range []int64{1, total / 3, total * 2 / 3} {
			kill("out", size, "restore", "vault", "--to", "out")
		}
		u.wantRestored()
		if tried.add(kills, "kills"); kills == 0 {
			t.Error("the program was never killed")
		}
	})
}
