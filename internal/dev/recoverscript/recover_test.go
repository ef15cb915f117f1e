//go:build python && unix

// Package recoverscript_test runs docs/recover.py, which was written from the description of the
// format alone, on what Quire writes. It needs the Debian packages that the script names.
package recoverscript_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/scratchvault"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/sync"
)

const passphrase = scratchvault.Passphrase

// script fails the test unless the script exits with code, having printed want.
func script(t *testing.T, passphrase string, code int, want string, args ...string) {
	t.Helper()
	// Reading it here tells go test that the result depends on it.
	const path = "../../../docs/recover.py"
	check.Must(os.ReadFile(path))
	cmd := exec.CommandContext(t.Context(), "/usr/bin/python3", append([]string{path}, args...)...)
	cmd.Stdin = strings.NewReader(passphrase + "\r\n")
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != code || !bytes.Contains(out, []byte(want)) || bytes.Contains(out, []byte("Traceback")) {
		t.Fatalf("%q: %v; want exit %d and %q:\n%s", args, err, code, want, out)
	}
}

// recovers compares what the script restores with the folders, but for what it says it leaves out.
func recovers(t *testing.T, v *scratchvault.Vault, passphrase string, folders ...string) {
	t.Helper()
	check.OK(testtree.Remove(v.Path("out")))
	script(t, passphrase, 0, "", "vault", v.Path("vault"), v.Path("out"))
	for _, folder := range folders {
		want := check.Must(testtree.Snapshot(v.Path(folder)))
		maps.DeleteFunc(want, func(_ string, n testtree.Node) bool { return n.Mode&(fs.ModeNamedPipe|fs.ModeDevice) != 0 })
		for path, n := range want {
			if n.Mode.IsRegular() && (int(n.UID) != os.Getuid() || int(n.GID) != os.Getgid()) {
				n.Mode &^= fs.ModeSetuid | fs.ModeSetgid
				want[path] = n
			}
		}
		got := check.Must(testtree.Snapshot(v.Path("out/" + folder)))
		if diff := testtree.Diff(want, got, testtree.Owners, testtree.Xattrs, testtree.HardLinks, testtree.Holes); len(diff) > 0 {
			t.Fatal(strings.Join(diff, "\n"))
		}
	}
}

func absent(t *testing.T, path string) {
	t.Helper()
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("%s: got %v; want it absent", path, err)
	}
}

func TestVectors(t *testing.T) {
	const path = "../../../docs/vectors.json"
	script(t, "", 0, "the vectors match", "check", path)
	wrong := filepath.Join(t.TempDir(), "wrong.json")
	check.OK(os.WriteFile(wrong, bytes.ReplaceAll(check.Must(os.ReadFile(path)), []byte("repacked"), []byte("Repacked")), 0o600))
	script(t, "", 1, "moved.txt differs", "check", wrong)
}

func TestRandomTreeAndSingleFile(t *testing.T) {
	scratchvault.InBothLayouts(t, func(t *testing.T, v *scratchvault.Vault) {
		check.OK(testtree.Build(v.Path("photos"), 3, testtree.Options{Nodes: 120}))
		v.Save("photos")
		check.Must(testtree.Edit(v.Path("photos"), 4, 30, testtree.Options{}))
		v.Write("photos/"+strings.Repeat(strings.Repeat("d", 120)+"/", 40)+"deep", "notes.txt: "+strings.Repeat("compressible ", 99))
		v.WriteNoise("photos/chunked", 5<<20)
		v.Save("photos")
		check.Must(v.Backup(v.Context, v.Path("notes.txt"), sync.BackupOptions{Compression: "deflate"}))
		recovers(t, v, "cafe\u0301 au lait", "photos", "notes.txt")
	})
}

func TestAfterRekeyPruneAndRepair(t *testing.T) {
	scratchvault.InBothLayouts(t, func(t *testing.T, v *scratchvault.Vault) {
		v.Write("photos/a", "photos/old name")
		v.WriteNoise("photos/dropped", 2<<20)
		v.WriteNoise("photos/kept", 400<<10)
		first := v.Save("photos")

		check.Must(v.Rekey(v.Context, "second"))
		check.OK(errors.Join(os.Remove(v.Path("photos/dropped")), os.Rename(v.Path("photos/old name"), v.Path("photos/moved"))))
		v.Write("photos/new")
		v.Save("photos")
		recovers(t, v, "second", "photos")
		script(t, passphrase, 1, "wrong passphrase", "vault", v.Path("vault"), v.Path("none"))
		absent(t, v.Path("none"))

		check.Must(v.Forget(v.Context, sync.ForgetOptions{Revisions: []string{first.ID}}))
		if pruned := check.Must(v.Prune(v.Context, sync.PruneOptions{})); v.Layout() == sync.Packs && pruned.PacksRewritten == 0 {
			t.Fatal("the prune repacked nothing")
		}
		recovers(t, v, "second", "photos")

		for range 2 {
			damaged := v.Largest("vault")
			v.Rot("vault")
			check.OK(testtree.Remove(v.Path("out")))
			script(t, "second", 1, "'photos/kept'", "vault", v.Path("vault"), v.Path("out"))
			if left := check.Must(os.ReadDir(v.Path("out/photos"))); fmt.Sprint(left) != "[- a - moved - new]" {
				t.Fatalf("from a damaged vault: %v", left)
			}
			if repaired := check.Must(v.Repair(v.Context, sync.RepairOptions{})); len(repaired.Healed) == 0 {
				t.Fatal("the repair healed nothing")
			}
			recovers(t, v, "second", "photos")
			check.Must(v.Prune(v.Context, sync.PruneOptions{}))
			check.OK(os.RemoveAll(damaged)) // Prune keeps a chapter object that was replaced.
			recovers(t, v, "second", "photos")
		}
	})
}

func TestLostRevisionAndKeyFileAreReported(t *testing.T) {
	v := scratchvault.New(t, sync.Packs, 8)
	v.Write("photos/a: old")
	v.Save("photos")
	v.Write("photos/b")
	lost := v.Save("photos")
	check.OK(os.Remove(check.Must(filepath.Glob(v.Path("vault/.quire/log/r-*" + lost.ID)))[0]))
	script(t, passphrase, 1, lost.ID, "vault", v.Path("vault"), v.Path("out"))
	script(t, passphrase, 1, "File exists", "vault", v.Path("vault"), v.Path("out"))
	check.OK(os.Remove(v.Path("vault/.MASTER_KEY")))
	script(t, passphrase, 1, ".MASTER_KEY", "vault", v.Path("vault"), v.Path("spare"))
	for _, out := range []string{"out", "spare"} {
		if got := check.Must(os.ReadFile(v.Path(out + "/photos/a"))); string(got) != "old" {
			t.Errorf("%s has %q", out, got)
		}
	}
}

func TestOneObjectAndTheKeyFile(t *testing.T) {
	v := scratchvault.New(t, sync.Files, 8)
	v.WriteNoise("photos/cat.jpg", 200<<10)
	v.Save("photos")
	check.OK(errors.Join(os.Mkdir(v.Path("found"), 0o700), os.Rename(v.Largest("vault"), v.Path("found/object")),
		os.Rename(v.Path("vault/.MASTER_KEY"), v.Path("key"))))
	args := []string{"object", v.Path("key"), v.Path("found/object"), v.Path("cat.jpg")}
	script(t, passphrase, 0, "photos/cat.jpg", args...)
	if diff := testtree.Compare(v.Path("photos/cat.jpg"), v.Path("cat.jpg")); len(diff) > 0 {
		t.Fatal(diff)
	}
	script(t, passphrase, 1, "the name is taken", args...)
	check.OK(os.Remove(v.Path("cat.jpg")))
	v.Rot("found")
	script(t, passphrase, 1, "is damaged", args...)
	absent(t, v.Path("cat.jpg"))
}

func TestWhatAWriteOnlyKeyStored(t *testing.T) {
	for _, layout := range []string{sync.Files, sync.Packs} {
		v := scratchvault.New(t, layout, 8)
		backUp := func() string {
			server := check.Must(sync.Open(v.Context, check.Must(local.Open(v.Path("vault"))), sync.Options{Passphrase: "server"}))
			return check.Must(server.Backup(v.Context, v.Path("photos"), sync.BackupOptions{})).Revision.ID
		}
		check.OK(v.AddWriteOnlyKey(v.Context, "server", "server"))
		v.WriteNoise("photos/cat.jpg", 400<<10)
		first := backUp()
		check.Must(v.Rekey(v.Context, "", "server"))
		v.WriteNoise("photos/dog.jpg", 3<<10)
		backUp()
		check.Must(v.Forget(v.Context, sync.ForgetOptions{Revisions: []string{first}}))
		recovers(t, v, passphrase, "photos")
		script(t, "server", 1, "wrong passphrase", "vault", v.Path("vault"), v.Path("refused"))
		if layout == sync.Files {
			script(t, passphrase, 0, "photos/cat.jpg", "object", v.Path("vault/.MASTER_KEY"), v.Largest("vault"), v.Path("cat.jpg"))
			if diff := testtree.Compare(v.Path("photos/cat.jpg"), v.Path("cat.jpg")); len(diff) > 0 {
				t.Fatal(diff)
			}
		}
	}
}

func TestAnotherHolderServesIfARepairsObjectIsMissingOrHoldsAnotherFile(t *testing.T) {
	v := scratchvault.New(t, sync.Files, 4)
	v.WriteNoise("photos/kept", 400<<10)
	v.WriteNoise("other/file", 300<<10)
	v.Save("other")
	another := check.Must(os.ReadFile(v.Largest("vault")))
	v.Save("photos")
	original := v.Largest("vault")
	sound := check.Must(os.ReadFile(original))
	v.Rot("vault")
	check.Must(v.Repair(v.Context, sync.RepairOptions{}))
	check.OK(os.Remove(original))
	replacement := v.Largest("vault")
	check.OK(os.Remove(replacement))
	check.OK(os.WriteFile(original, sound, 0o600))
	recovers(t, v, passphrase, "other", "photos")
	check.OK(os.WriteFile(replacement, another, 0o600))
	recovers(t, v, passphrase, "other", "photos")
}
