//go:build systems

package systems_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/vault/tuning"
	"github.com/quire-backup/quire/sync"
)

const passphrase = "grüne Wiese"

// machine runs one build of the program in dir, with a home of its own.
type machine struct {
	*testing.T
	dir, home string
	program   []string
}

func foreign(t *testing.T, dir, emulator, build string) machine {
	builds := os.Getenv("QUIRE_TEST_BUILDS")
	if builds == "" {
		t.Fatal("run this with: .ci/run systems")
	}
	return machine{t, dir, t.TempDir(), []string{emulator, filepath.Join(builds, build)}}
}

func (m machine) run(args ...string) string {
	m.Helper()
	command := exec.CommandContext(m.Context(), m.program[0], append(m.program[1:], args...)...)
	home := m.home
	if m.program[0] == "wine" {
		home = "Z:" + home
	}
	command.Dir, command.Env = m.dir, append(os.Environ(), binary.Env(home, "QUIRE_PASSPHRASE="+passphrase, "LC_ALL=C.UTF-8", "HOME="+m.home)...)
	// Wine's own processes would hold a pipe open.
	log := check.Must(os.CreateTemp(m.home, "log"))
	defer log.Close()
	command.Stdout, command.Stderr = log, log
	err := command.Run()
	out := string(check.Must(os.ReadFile(log.Name())))
	if err != nil {
		m.Fatalf("%s %s: %v\n%s", m.program, strings.Join(args, " "), err, out)
	}
	return out
}

func TestVaultsCrossBetweenSystems(t *testing.T) {
	for build, emulator := range map[string]string{"windows-amd64.exe": "wine", "linux-arm64": "qemu-aarch64", "linux-arm": "qemu-arm"} {
		for _, layout := range []string{sync.Files, sync.Packs} {
			t.Run(build+"/"+layout, func(t *testing.T) {
				t.Parallel()
				dir := t.TempDir()
				here, there := machine{t, dir, t.TempDir(), []string{binary.Path(t)}}, foreign(t, dir, emulator, build)
				var except []testtree.Aspect
				for i, folder := range []string{"ours", "theirs"} {
					check.OK(testtree.Write(filepath.Join(dir, folder), "empty: ", "dir/", "größe/日本語.txt", strings.Repeat(strings.Repeat("n", 50)+"/", 6)+"far",
						"text: "+strings.Repeat("words ", 50_000), "noise: "+string(check.Noise(uint64(i), 300_000))))
				}
				if emulator == "wine" {
					except = []testtree.Aspect{testtree.Times, testtree.Xattrs, testtree.Modes, testtree.Owners}
					check.OK(os.WriteFile(filepath.Join(dir, "theirs", "large"), check.Noise(2, 9<<20), 0o644))
					there.run("init", "vault", "--layout", layout)
				} else {
					// Under QEMU, the real key derivation takes many seconds each time.
					check.OK(testtree.Write(filepath.Join(dir, "theirs"), "link -> text", "twin == text"))
					b := check.Must(local.Open(filepath.Join(dir, "vault")))
					check.Must(sync.Create(tuning.With(t.Context(), tuning.Quick()), b, sync.Options{Passphrase: passphrase, Layout: layout}))
					check.OK(b.Close())
				}
				here.run("backup", "ours", "vault")
				there.run("backup", "theirs", "vault")
				there.run("restore", "vault", "--to", "by them")
				here.run("restore", "vault", "--to", "by us")
				here.run("verify", "vault", "--data")
				for _, restored := range []string{"by them/ours", "by them/theirs", "by us/theirs"} {
					if diff := testtree.Compare(filepath.Join(dir, filepath.Base(restored)), filepath.Join(dir, restored), except...); len(diff) > 0 {
						t.Errorf("%s: %q", restored, diff)
					}
				}
			})
		}
	}
}

// Wine's schtasks accepts a task, but nothing there runs one.
func TestATaskIsHandedToSchtasks(t *testing.T) {
	dir := t.TempDir()
	check.OK(testtree.Write(dir, "photos/cat", "config.toml: [vaults.main]\nlocation = 'Z:"+dir+"/vault'\n[jobs.home]\nsources = ['Z:"+dir+"/photos']\nvaults = ['main']\n"))
	windows := foreign(t, dir, "wine", "windows-amd64.exe")
	windows.run("schedule", "home", "--config", "config.toml")
	task := filepath.Join(windows.home, ".config", "quire", "tasks", "home.xml")
	if text := check.Must(os.ReadFile(task)); !strings.HasPrefix(string(text), "\xff\xfe<\x00?\x00") {
		t.Errorf("the task starts with %.8q", text)
	}
	if out := windows.run("schedule", "home", "--remove"); !strings.Contains(out, "no longer scheduled with schtasks") {
		t.Error(out)
	}
}
