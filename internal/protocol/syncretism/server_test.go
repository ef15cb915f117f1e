package syncretism

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

func TestWrongKey(t *testing.T) {
	root := tree{"a": "b"}.write(t)
	server := serve(t, root)
	for _, classic := range []bool{false, true} {
		local := filepath.Join(t.TempDir(), "local")
		err := NewClient(server.address, Key{1}, classic).Pull(t.Context(), root, local, PullOptions{})
		if !classic && (!errors.Is(err, backend.ErrDenied) || !strings.Contains(hint.Of(err), "--classic")) || err == nil {
			t.Errorf("got %v", err)
		}
		wantError(t, <-server.warnings, "do not have the same key")
	}
	must(t, server.pull(t, root, t.TempDir()))
}

// classicOnly stands before a server, and hangs up on the ML-KEM handshake as an older one would.
func classicOnly(t *testing.T, server running) string {
	listener := listen(t)
	relay := func(client net.Conn) {
		defer client.Close()
		upstream, err := net.Dial("tcp", server.address)
		if err != nil {
			return
		}
		defer upstream.Close()
		go func() { _, _ = io.Copy(client, upstream) }()
		// Only the key exchange makes a client with no files send this much.
		_, _ = io.CopyN(upstream, client, 1000)
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relay(client)
		}
	}()
	return listener.Addr().String()
}

func TestClassicHandshakeOnlyWhenAllowed(t *testing.T) {
	files := tree{"a": "b"}
	root, local := files.write(t), t.TempDir()
	server := serve(t, root)
	old := classicOnly(t, server)
	wantError(t, NewClient(old, Key{}, false).Pull(t.Context(), root, local, PullOptions{}), "only the classic handshake")
	for address, wantClassic := range map[string]bool{old: true, server.address: false} {
		client, local := NewClient(address, Key{}, true), t.TempDir()
		must(t, client.Pull(t.Context(), root, local, PullOptions{}))
		files.check(t, local)
		if client.classic.Load() != wantClassic {
			t.Errorf("used the classic handshake: %v", !wantClassic)
		}
	}
}

// neighbours is a root with every way out of it.
func neighbours(t testing.TB) (top, root string) {
	top = tree{"data/in/file": "public", "data2/secret": "private"}.write(t)
	root = filepath.Join(top, "data")
	for link, target := range map[string]string{
		"relative": "../data2", "absolute": filepath.Join(top, "data2"), "inside": "in", "leak": "../data2/secret", "dangling": "../new",
	} {
		must(t, os.Symlink(target, filepath.Join(root, link)))
	}
	return top, root
}

func TestRequestsStayInsideTheRoot(t *testing.T) {
	top, root := neighbours(t)
	server := serve(t, root)
	for _, dir := range []string{
		top, "/", "in", root + "2", root + "/..", root + "/../data2", root + "/relative", root + "/absolute",
		root + "/missing", root + "/in/file", root + "\x00",
	} {
		before := tree{"mine": "kept"}
		local := before.write(t)
		wantError(t, server.pull(t, dir, local), "hung up when asked for")
		before.check(t, local)
	}
	for dir, want := range map[string]tree{root: {"in/file": "public"}, root + "//in/": {"file": "public"}, root + "/inside": {"file": "public"}} {
		local := t.TempDir()
		must(t, server.pull(t, dir, local))
		want.check(t, local)
	}
}

func TestRootAnswersToBothItsNames(t *testing.T) {
	_, root := neighbours(t)
	server := serve(t, root+"/inside")
	resolved, err := filepath.EvalSymlinks(root + "/inside")
	must(t, err)
	must(t, server.pull(t, root+"/inside", t.TempDir()))
	must(t, server.pull(t, resolved, t.TempDir()))
}

func TestServerLeavesOutWhatWouldKillAnOriginalClient(t *testing.T) {
	deep := strings.Repeat(strings.Repeat("d", 200)+"/", 4)
	fatal := tree{"grüße": "", "line\nbreak": "", "dots../file": "", strings.Repeat("n", 252): ""}
	fine := tree{"..dots": "", "a b~": "", deep + "file": "", strings.Repeat("n", 251): ""}
	root, local := fatal.writeTo(t, fine.write(t)), t.TempDir()
	server := serve(t, root)
	must(t, server.pull(t, root, local))
	fine.check(t, local)
	for range fatal {
		wantError(t, <-server.warnings, "left out")
	}
	var list []entry
	for name := range fatal {
		list = append(list, entry{path: name})
	}
	conn := serve(t, filepath.Join(root, "dots..")).ask(t, filepath.Join(root, "dots.."), append(list, entry{path: "stale"})...)
	for _, want := range []string{"file", "", "stale", ""} {
		if e, _, err := receiveEntry(conn); err != nil || e.path != want {
			t.Fatalf("got %q, %v; want %q", e.path, err, want)
		}
	}
	longest := deep + strings.Repeat("n", 1019-len(deep))
	must(t, carriable(longest))
	wantError(t, carriable(longest+"n"), "too long")
}

func TestServerRefusesBadLists(t *testing.T) {
	root := tree{"a": "b"}.write(t)
	server := serve(t, root, func(s *Server) { s.limits.list = 3 * entryCost })
	for want, list := range map[string][]entry{
		"not a path inside": {{path: "../a"}},
		"twice":             {{path: "a"}, {path: "a"}},
		"list of files":     {{path: "a"}, {path: "b"}, {path: "c"}},
	} {
		if _, err := server.ask(t, root, list...).Receive(maxPath); !errors.Is(err, wire.ErrClosed) {
			t.Errorf("%s: got %v", want, err)
		}
		wantError(t, <-server.warnings, want)
	}
}

// overSocketBuffers is more than a connection holds, so that a server has to wait for its client.
const overSocketBuffers = 128 << 20

func hugeFile(t *testing.T, name string) *os.File {
	f, err := os.Create(name)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	must(t, f.Truncate(overSocketBuffers))
	return f
}

func TestStalledClientsHoldUpNobody(t *testing.T) {
	root := tree{"small/a": "b"}.write(t)
	server := serve(t, root)
	for range 20 {
		silent, err := net.Dial("tcp", server.address)
		must(t, err)
		defer silent.Close()
		mute, err := server.client().connect(t.Context())
		must(t, err)
		defer mute.Close()
	}
	must(t, server.pull(t, root, t.TempDir()))
}

func TestStalledClientsAreDropped(t *testing.T) {
	root := t.TempDir()
	hugeFile(t, filepath.Join(root, "huge"))

	server := serve(t, root, func(s *Server) { s.limits.handshake = time.Millisecond })
	silent, err := net.Dial("tcp", server.address)
	must(t, err)
	defer silent.Close()
	wantError(t, <-server.warnings, "handshake: the other end has stalled")

	server = serve(t, root, func(s *Server) { s.limits.progress = time.Second })
	server.ask(t, root) // and never read
	wantError(t, <-server.warnings, "stalled")
}

func TestFileThatChangesWhileSentNeverArrivesWhole(t *testing.T) {
	root := t.TempDir()
	f := hugeFile(t, filepath.Join(root, "huge"))
	server := serve(t, root)
	conn := server.ask(t, root)
	e, _, err := receiveEntry(conn)
	must(t, err)
	_, err = f.WriteAt([]byte{1}, overSocketBuffers-1)
	must(t, err)
	for chunk, err := conn.Receive(wire.MaxPayload); err == nil; chunk, err = conn.Receive(wire.MaxPayload) {
		if e.Size -= uint64(len(chunk)); e.Size == 0 {
			t.Fatal("it arrived whole")
		}
	}
	wantError(t, <-server.warnings, "changed while it was being sent")
}

func TestReadKey(t *testing.T) {
	const text = "0123456789abcdef0123456789abcdef"
	dir := tree{"long": text + "more\n", "short": text[1:]}.write(t)
	if key, err := ReadKey(filepath.Join(dir, "long")); err != nil || string(key[:]) != text {
		t.Errorf("got %q, %v", key, err)
	}
	_, err := ReadKey(filepath.Join(dir, "short"))
	wantError(t, err, "has 31 bytes")
	if _, err = ReadKey(filepath.Join(dir, "missing")); err == nil || errors.Is(err, os.ErrNotExist) {
		t.Errorf("got %v, which must not read as a missing vault", err)
	}
}

// FuzzServe sends a request and then any messages, separated by newlines, as a client that has the key.
func FuzzServe(f *testing.F) {
	top, root := neighbours(f)
	list := bytes.Join(slices.Concat(entryMessages("in/file", "old"), entryMessages("leak", ""), endMessages()), []byte("\n"))
	for _, dir := range []string{"/data", "/data/relative", "/data2", "/data/../data2"} {
		f.Add(dir, list)
	}
	f.Fuzz(func(t *testing.T, dir string, script []byte) {
		conn, err := serve(t, root).client().connect(t.Context())
		must(t, err)
		defer conn.Close()
		// The end mark, in step or not, keeps the server from waiting for more.
		for _, m := range slices.Concat([][]byte{[]byte(top + dir)}, bytes.Split(script, []byte("\n")), endMessages()) {
			_ = conn.SendNow(m) // The server may have seen enough.
		}
		for m, err := conn.Receive(wire.MaxPayload); err == nil; m, err = conn.Receive(wire.MaxPayload) {
			if string(m) == "private" && !bytes.Contains(script, m) {
				t.Fatal("a file outside the root was sent")
			}
		}
	})
}
