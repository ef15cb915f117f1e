package syncretism

import (
	"bytes"
	"context"
	"crypto/sha3"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

func entryMessages(name, contents string) [][]byte {
	r := record{uint64(len(contents)), testMtime, modeRegular | 0o644, sha3.Sum256([]byte(contents))}
	return [][]byte{[]byte(name), r.encode()}
}

func fileMessages(name, contents string) [][]byte {
	return append(entryMessages(name, contents), []byte(contents))
}

func endMessages() [][]byte { return [][]byte{[]byte(endName), record{}.encode()} }

func TestPullMakesTheDirectoriesEqual(t *testing.T) {
	large := strings.Repeat("0123456789abcdef", wire.MaxPayload/8+1)
	remote := tree{
		"done": "", "same": "same", "edited": "new", "grown": "longer", "deep/er/file": "x",
		"one message": large[:wire.MaxPayload], "one more": large[:wire.MaxPayload+1], "large": large,
		"was file/child": "y", "was directory": "z", "same.tmp": "no temporary name",
	}
	root := remote.write(t)
	must(t, os.Chmod(filepath.Join(root, "edited"), 0o750|fs.ModeSetuid))
	local := tree{"same": "same", "edited": "old", "grown": "l", "stale": "", "was file": "", "was directory/a/b": ""}.write(t)
	server := serve(t, root)
	var stored, removed int
	count := PullOptions{Changed: func(c Change) {
		if c.Removed {
			removed++
		} else {
			stored++
		}
	}}
	for range 2 { // The second pull must add nothing to the counts.
		must(t, server.client().Pull(t.Context(), root, local, count))
		remote.check(t, local)
		if stored != len(remote)-1 || removed != 3 {
			t.Fatalf("stored %d, removed %d", stored, removed)
		}
	}
	info, err := os.Stat(filepath.Join(local, "edited"))
	must(t, err)
	if info.Mode() != 0o750 || info.ModTime().Unix() != testMtime {
		t.Errorf("got %v, %v", info.Mode(), info.ModTime())
	}
}

func TestFailedPullChangesNothing(t *testing.T) {
	cases := map[string][][]byte{
		"do not match its digest": append(entryMessages("kept", "right"), []byte("wrong")),
		"closed the connection":   append(entryMessages("kept", "whole"), []byte("who")),
		"at most 2 bytes":         append(entryMessages("kept", "ab"), []byte("abc")),
		"it is empty":             append(entryMessages("kept", "ab"), nil),
		"in place of 56":          {[]byte("kept"), make([]byte, 55)},
		"impossible size":         {[]byte("kept"), record{Size: 1 << 63}.encode()},
		"at most 4096 bytes":      entryMessages(strings.Repeat("a", maxPath+1), ""),
		"nothing was removed":     slices.Concat(fileMessages("stale/child", "x"), endMessages(), entryMessages("stale", "")),
		"not on this end's list":  slices.Concat(endMessages(), entryMessages("stale", ""), entryMessages("link/secret", ""), endMessages()),
		"a link or a special":     fileMessages("link/secret", "x"),
	}
	for _, name := range []string{"", ".", "..", "../secret", "/etc/x", "a/../../secret", "a/..", "a//b", "a/", "a\x00b"} {
		cases[fmt.Sprintf("%q, which is not a path inside", name)] = fileMessages(name, "x")
	}
	for want, messages := range cases {
		t.Run(want, func(t *testing.T) {
			before := tree{"secret": "outside", "local/kept": "old", "local/stale": "old"}
			top := before.write(t)
			must(t, os.Symlink("..", filepath.Join(top, "local/link")))
			wantError(t, scripted(t, messages...).pull(t, "/srv", filepath.Join(top, "local")), want)
			before.check(t, top)
		})
	}
}

func TestPullTakesWhatOnlyOriginalServersSend(t *testing.T) {
	noDigest := [][]byte{[]byte("grüße.txt"), record{Size: 2, Mode: 0o100600}.encode(), []byte("h"), []byte("i")}
	local := t.TempDir()
	must(t, scripted(t, slices.Concat(noDigest, endMessages(), endMessages())...).pull(t, "/srv", local))
	tree{"grüße.txt": "hi"}.check(t, local)
}

func TestPullReplacesALinkAndNotItsTarget(t *testing.T) {
	top := tree{"target": "old", "remote/link": "new", "local/x": ""}.write(t)
	must(t, os.Symlink("../target", filepath.Join(top, "local/link")))
	must(t, serve(t, top).pull(t, filepath.Join(top, "remote"), filepath.Join(top, "local")))
	tree{"target": "old", "remote/link": "new", "local/link": "new"}.check(t, top)
}

func TestPullSparesTheKeyAndFilesEditedMeanwhile(t *testing.T) {
	root, local := tree{"new": ""}.write(t), tree{"key": "k", "edited": "old", "stale": "", "grüße": "unlisted"}.write(t)
	key, err := os.Stat(filepath.Join(local, "key"))
	must(t, err)
	warnings := 0
	must(t, serve(t, root).client().Pull(t.Context(), root, local, PullOptions{
		Spare:   key,
		Warn:    func(error) { warnings++ },
		Changed: func(Change) { tree{"edited": "edited"}.writeTo(t, local) },
	}))
	tree{"new": "", "key": "k", "edited": "edited", "grüße": "unlisted"}.check(t, local)
	if warnings != 3 {
		t.Errorf("got %d warnings", warnings)
	}
}

func TestPullReconnectsAfterLongHashing(t *testing.T) {
	files := tree{"a": "b"}
	root, local := files.write(t), t.TempDir()
	server := serve(t, root)
	client := server.client()
	client.limits.fresh = -1
	must(t, client.Pull(t.Context(), root, local, PullOptions{}))
	files.check(t, local)
	wantError(t, <-server.warnings, "closed the connection")
}

func TestPullEndsWhenTheServerStallsOrTheUserInterrupts(t *testing.T) {
	for _, want := range []error{wire.ErrStalled, context.Canceled} {
		ctx, cancel := context.WithCancel(t.Context())
		client := puppet(t, func(conn *wire.Conn) {
			for _, m := range entryMessages("kept", "never comes") {
				_ = conn.SendNow(m)
			}
			if errors.Is(want, context.Canceled) {
				cancel()
			}
			_ = conn.Await(time.Hour)
		}).client()
		client.limits.progress = time.Second / 2
		before := tree{"kept": "old"}
		local := before.write(t)
		if err := client.Pull(ctx, "/srv", local, PullOptions{}); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
		cancel()
		before.check(t, local)
	}
}

// FuzzPull plays any messages, separated by newlines, as a server that has the key.
func FuzzPull(f *testing.F) {
	for _, seed := range [][][]byte{
		slices.Concat(fileMessages("a/b", "x"), endMessages(), entryMessages("old", ""), endMessages()),
		slices.Concat(fileMessages("old/b", "x"), fileMessages("link", "y"), endMessages(), endMessages()),
		fileMessages("link/outside", "x"),
	} {
		f.Add(bytes.Join(seed, []byte("\n")))
	}
	f.Fuzz(func(t *testing.T, script []byte) {
		top := tree{"outside": "safe", "local/old": "old"}.write(t)
		local := filepath.Join(top, "local")
		must(t, os.Symlink("..", filepath.Join(local, "link")))
		pulled := scripted(t, bytes.Split(script, []byte("\n"))...).pull(t, "/srv", local)
		if _, err := os.Lstat(filepath.Join(local, "old")); err != nil && pulled != nil && strings.Contains(pulled.Error(), "nothing was removed") {
			t.Errorf("%v, but: %v", pulled, err)
		}
		must(t, os.RemoveAll(local))
		tree{"outside": "safe"}.check(t, top)
	})
}
