package main

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/quire-backup/quire/internal/dev/b2server"
	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/s3server"
	"github.com/quire-backup/quire/internal/vault/tuning"
)

// TestMain makes "quire" in a script the real program but for a key derivation that costs nothing.
func TestMain(m *testing.M) {
	programs := standIns()
	programs["quire"] = func() {
		ctx := tuning.With(interruptible(), tuning.Quick())
		os.Exit(newApp(os.Stdin, os.Stdout, os.Stderr).run(ctx, os.Args[1:]))
	}
	testscript.Main(m, programs)
}

func TestScripts(t *testing.T) {
	layouts := []string{"files", "packs"}
	if testing.Short() {
		layouts = layouts[1:]
	}
	for _, layout := range layouts {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			testscript.Run(t, testscript.Params{
				Dir:                 scriptDir(t),
				RequireExplicitExec: true,
				RequireUniqueNames:  true,
				Setup: func(env *testscript.Env) error {
					env.Vars = append(env.Vars, binary.Env(filepath.Join(env.WorkDir, "home"),
						"LAYOUT="+layout, "QUIRE_PASSPHRASE=correct horse", "TZ=UTC", "TMPDIR="+env.Getenv("TMPDIR"))...)
					// The race detector would otherwise wait a second at the end of each command.
					env.Setenv("GORACE", "atexit_sleep_ms=0")
					return nil
				},
				Condition: func(name string) (bool, error) {
					if name != "files" && name != "packs" {
						return false, errors.New("unknown condition " + name)
					}
					return name == layout, nil
				},
				Cmds: map[string]func(*testscript.TestScript, bool, []string){
					"exits": scriptExits, "write": scriptWrite, "random": scriptRandom, "damage": scriptDamage, "capture": scriptCapture,
					"bucket": scriptBucket,
				},
			})
		})
	}
}

// scriptExits is "exits CODE COMMAND...". With UNPRIVILEGED set, permissions bind even root.
func scriptExits(ts *testscript.TestScript, _ bool, args []string) {
	command := args[1:]
	if ts.Getenv("UNPRIVILEGED") != "" && os.Geteuid() == 0 {
		const powers = "-dac_override,-dac_read_search"
		command = append([]string{"setpriv", "--bounding-set=" + powers, "--inh-caps=" + powers}, command...)
	}
	code, err := 0, ts.Exec(command[0], command[1:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		code, err = exit.ExitCode(), nil
	}
	ts.Check(err)
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit code %d, want %s", code, args[0])
	}
}

func scriptFile(ts *testscript.TestScript, name string, data []byte) {
	ts.Check(os.MkdirAll(filepath.Dir(ts.MkAbs(name)), 0o755))
	ts.Check(os.WriteFile(ts.MkAbs(name), data, 0o644))
}

// scriptWrite is "write FILE TEXT", with Go's escapes in both.
func scriptWrite(ts *testscript.TestScript, _ bool, args []string) {
	unescape := func(s string) string {
		s, err := strconv.Unquote(`"` + strings.ReplaceAll(s, `"`, `\"`) + `"`)
		ts.Check(err)
		return s
	}
	scriptFile(ts, unescape(args[0]), []byte(unescape(args[1])))
}

// scriptRandom is "random FILE SIZE": bytes that do not compress, and depend on the arguments alone.
func scriptRandom(ts *testscript.TestScript, _ bool, args []string) {
	size, err := strconv.Atoi(args[1])
	ts.Check(err)
	data := make([]byte, size)
	_, err = rand.NewChaCha8(sha256.Sum256([]byte(args[0] + args[1]))).Read(data)
	ts.Check(err)
	scriptFile(ts, args[0], data)
}

// scriptCapture is "capture VARIABLE FIELD": the text of a field in the first JSON row printed that has it.
func scriptCapture(ts *testscript.TestScript, _ bool, args []string) {
	_, rest, found := strings.Cut(ts.ReadFile("stdout"), `"`+args[1]+`":"`)
	if !found {
		ts.Fatalf("no row has %s", args[1])
	}
	value, _, _ := strings.Cut(rest, `"`)
	ts.Setenv(args[0], value)
}

// scriptBucket is "bucket s3|s3-tls|b2|b2-capped": it starts a server, and sets VAULT and the credentials.
func scriptBucket(ts *testscript.TestScript, _ bool, args []string) {
	var server interface {
		URL(prefix string) string
		Env() []string
		Close()
	}
	dir, err := os.MkdirTemp(ts.Getenv("TMPDIR"), "bucket")
	ts.Check(err)
	switch args[0] {
	case "s3", "s3-tls":
		server, err = s3server.Launch(dir, s3server.Options{TLS: args[0] == "s3-tls"})
	case "b2":
		server, err = b2server.Launch(dir, b2server.Options{})
	case "b2-capped":
		server, err = b2server.Launch(dir, b2server.Options{StorageCap: 2 << 20})
	default:
		ts.Fatalf("unknown server %s", args[0])
	}
	ts.Check(err)
	ts.Defer(server.Close)
	ts.Setenv("VAULT", server.URL("vault"))
	for _, variable := range server.Env() {
		name, value, _ := strings.Cut(variable, "=")
		ts.Setenv(name, value)
	}
}

// scriptDamage is "damage flip|cut|remove|swap DIR": it harms the largest object below DIR.
func scriptDamage(ts *testscript.TestScript, _ bool, args []string) {
	type object struct {
		path string
		data []byte
	}
	var objects []object
	ts.Check(filepath.WalkDir(ts.MkAbs(args[1]), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			objects = append(objects, object{path, []byte(ts.ReadFile(path))})
		}
		return err
	}))
	slices.SortFunc(objects, func(a, b object) int { return cmp.Compare(len(b.data), len(a.data)) })
	largest := objects[0]
	ts.Check(os.Remove(largest.path))
	switch args[0] {
	case "flip":
		largest.data[len(largest.data)/2] ^= 1
		scriptFile(ts, largest.path, largest.data)
	case "cut":
		scriptFile(ts, largest.path, largest.data[:len(largest.data)/2])
	case "swap":
		ts.Check(os.Rename(objects[1].path, largest.path))
		scriptFile(ts, objects[1].path, largest.data)
	case "remove":
	default:
		ts.Fatalf("unknown damage %s", args[0])
	}
}
