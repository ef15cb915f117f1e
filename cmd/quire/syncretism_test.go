//go:build unix

package main

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/servetest"
)

// syncretismDesk is a directory with a key in it, from which the program is run.
type syncretismDesk struct {
	*testing.T
	dir, key string
}

func newSyncretismDesk(t *testing.T, files map[string]string) syncretismDesk {
	key := servetest.Key(t)
	d := syncretismDesk{t, filepath.Dir(key), key}
	for name, contents := range files {
		d.must(os.MkdirAll(filepath.Dir(d.path(name)), 0o755))
		d.must(os.WriteFile(d.path(name), []byte(contents), 0o644))
	}
	return d
}

func (d syncretismDesk) path(name string) string { return filepath.Join(d.dir, name) }

func (d syncretismDesk) must(err error) {
	d.Helper()
	if err != nil {
		d.Fatal(err)
	}
}

func (d syncretismDesk) quire(args ...string) *exec.Cmd {
	command := binary.Command(d, binary.Env(d.path("home"), "QUIRE_PASSPHRASE=correct horse battery"), args...)
	command.Dir = d.dir
	return command
}

// cramped makes command fail to write a file of more than 64 KiB, as a full disk would.
func (d syncretismDesk) cramped(command *exec.Cmd) *exec.Cmd {
	command.Path, command.Args = "/bin/sh", append([]string{"sh", "-c", `ulimit -f 64 && exec "$@"`, "sh"}, command.Args...)
	return command
}

func (d syncretismDesk) expect(code int, text string, command *exec.Cmd) {
	d.Helper()
	out, err := command.CombinedOutput()
	if command.ProcessState.ExitCode() != code || !strings.Contains(string(out), text) {
		d.Fatalf("%v: %v, want exit code %d and %q in:\n%s", command.Args, err, code, text, out)
	}
}

func (d syncretismDesk) holds(name, want string) {
	d.Helper()
	if got, err := os.ReadFile(d.path(name)); err != nil || string(got) != want {
		d.Errorf("%s: got %.40q, %v", name, got, err)
	}
}

func (d syncretismDesk) server() *exec.Cmd {
	return d.quire("syncretism", "-s", "-k", d.key, servetest.AnyPort, "srv")
}

func (d syncretismDesk) pull(address string, flags ...string) *exec.Cmd {
	return d.quire(append([]string{"syncretism", "-c", "-k", d.key, address, d.path("srv"), "local"}, flags...)...)
}

func TestSyncretismPull(t *testing.T) {
	d := newSyncretismDesk(t, map[string]string{"srv/a": "new", "local/stale": ""})
	d.must(syscall.Mkfifo(d.path("srv/pipe"), 0o600))
	address, _ := servetest.Launch(t, d.server())
	d.expect(0, "U local/a (3)\nR local/stale\n", d.pull(address))
	d.holds("local/a", "new")
	d.expect(0, `{"files_updated":0,"files_removed":0}`, d.pull(address, "--json", "--classic"))
	d.expect(1, "keys differ", d.pull(address, "-k", servetest.Key(t)))
	d.expect(1, "hung up", d.quire("syncretism", "-c", "-k", d.key, address, d.path("srv/pipe"), "local"))
}

func TestSyncretismUsage(t *testing.T) {
	d := newSyncretismDesk(t, nil)
	for line, text := range map[string]string{
		"syncretism -k x 127.0.0.1:1 /srv":          "either -s",
		"syncretism -s 127.0.0.1:1 /srv":            "-k must",
		"syncretism -s -p x -k x 127.0.0.1:1 /srv":  "-p goes only",
		"syncretism -c -k x 127.0.0.1:1 /srv":       "too few",
		"syncretism -c -k x 127.0.0.1 /srv local":   "with a port",
		"syncretism -c -k x 127.0.0.1:1 srv local":  "not an absolute path",
		"serve syncretism --listen 127.0.0.1:1 srv": "needs --key",
	} {
		d.expect(outcome.Usage, text, d.quire(strings.Fields(line)...))
	}
	d.expect(0, "syncretism quire ", d.quire("syncretism", "-v"))
	d.expect(0, "unproven", d.quire("syncretism", "-h"))
	d.expect(0, "unproven", d.quire("serve", "syncretism", "--help"))
}

func TestSyncretismPullOntoAFullDisk(t *testing.T) {
	d := newSyncretismDesk(t, map[string]string{"srv/a": strings.Repeat("x", 1<<20), "local/a": "whole", "local/stale": "kept"})
	address, _ := servetest.Launch(t, d.server())
	d.expect(1, "nothing was removed", d.cramped(d.pull(address)))
	d.holds("local/a", "whole")
	if left, _ := os.ReadDir(d.path("local")); len(left) != 2 {
		t.Errorf("left %v", left)
	}
	d.expect(0, "1 updated, 1 removed", d.pull(address))
}

func TestSyncretismRemovesNothingThatTheServerCannotRead(t *testing.T) {
	d := newSyncretismDesk(t, map[string]string{"srv/a": "new", "srv/closed/b": "only", "local/closed/b": "only"})
	server := d.server()
	if os.Getuid() == 0 { // Root can read anything.
		program, err := os.ReadFile(server.Path)
		d.must(err)
		server.Path = d.path("quire")
		d.must(os.WriteFile(server.Path, program, 0o755))
		for _, name := range []string{filepath.Dir(d.dir), d.dir, d.key, server.Path, d.path("srv"), d.path("srv/a")} {
			d.must(os.Chmod(name, 0o755))
		}
		server.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	}
	address, _ := servetest.Launch(t, server)
	for _, closed := range []string{"srv/closed", "srv/closed/b"} {
		d.must(os.Chmod(d.path(closed), 0))
		d.expect(1, "quire: ", d.pull(address))
		d.must(os.Chmod(d.path(closed), 0o755))
		d.holds("local/a", "new")
		d.holds("local/closed/b", "only")
	}
}

func TestSyncretismInTheBackground(t *testing.T) {
	d := newSyncretismDesk(t, map[string]string{"srv/a": "new"})
	d.expect(1, "cannot serve", d.quire("syncretism", "-sd", "-k", d.key, servetest.AnyPort, "missing"))

	out, serverEnd, err := os.Pipe()
	d.must(err)
	defer out.Close()
	start := d.quire("syncretism", "-sd", "-p", "pid", "-k", d.key, servetest.AnyPort, "srv")
	start.Stdout = serverEnd
	d.must(start.Run())
	d.must(serverEnd.Close())
	text, err := os.ReadFile(d.path("pid"))
	d.must(err)
	pid, err := strconv.Atoi(string(text))
	d.must(err)
	defer func() {
		d.must(syscall.Kill(pid, syscall.SIGTERM))
		_, _ = io.ReadAll(out) // The pipe ends with the server.
		if _, err := os.Stat(d.path("pid")); err == nil {
			t.Error("the pid file was left")
		}
	}()
	line := make([]byte, 4096)
	n, err := out.Read(line)
	d.must(err)
	words := strings.Fields(string(line[:n]))
	d.expect(0, "1 updated", d.pull(words[len(words)-1]))
	d.expect(1, "exists", d.quire("syncretism", "-sd", "-p", "pid", "-k", d.key, servetest.AnyPort, "srv"))
}

func (d syncretismDesk) vault(address string) string {
	return "syncretism://" + address + d.path("srv/vault") + "?key=sync.key"
}

func TestSyncretismVault(t *testing.T) {
	large := string(conformance.Bytes(1, backend.MaxPut+1))
	d := newSyncretismDesk(t, map[string]string{"photos/grüße": "hello", "photos/large": large, "srv/.keep": ""})
	serve := func(flags ...string) *exec.Cmd {
		return d.quire(append([]string{"serve", "syncretism", "--listen", servetest.AnyPort, "--key", d.key, "srv"}, flags...)...)
	}
	writable, _ := servetest.Launch(t, serve("--writable"))
	d.expect(outcome.NoVault, "no vault", d.quire("ls", d.vault(writable)))
	d.expect(0, "", d.quire("init", d.vault(writable)))
	full, _ := servetest.Launch(t, d.cramped(serve("--writable")))
	d.expect(1, "too large", d.quire("backup", "photos", d.vault(full)))
	d.expect(0, "", d.quire("backup", "photos", d.vault(writable)))

	for name, server := range map[string]*exec.Cmd{"read-only": serve(), "plain": d.server()} {
		address, _ := servetest.Launch(t, server)
		vault := d.vault(address)
		d.expect(0, "large", d.quire("ls", vault, "photos"))
		d.expect(0, "", d.quire("verify", "--data", vault))
		d.expect(0, "", d.quire("restore", vault, "--to", name))
		d.holds(name+"/photos/grüße", "hello")
		d.holds(name+"/photos/large", large)
		d.expect(0, "", d.quire("copy", vault, name+".vault"))
		for _, refused := range [][]string{{"backup", "photos", vault}, {"prune", vault}, {"copy", name + ".vault", vault}} {
			d.expect(1, "--writable", d.quire(refused...))
		}
	}
}
