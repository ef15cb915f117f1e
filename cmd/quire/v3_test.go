//go:build unix

package main

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/dev/servetest"
	"github.com/quire-backup/quire/internal/protocol/v3/v3test"
)

func (d syncretismDesk) v3Server() *exec.Cmd {
	return d.quire("serve", "v3", "--listen", "127.0.0.1:0", "srv")
}

func (d syncretismDesk) v3Send(address, contents string) *exec.Cmd {
	d.must(os.WriteFile(d.path("report.txt"), []byte(contents), 0o644))
	d.must(os.WriteFile(d.path("transfer.info"), []byte("\ufeff"+address+"\r\nTest User\r\nreport.txt\r\n"), 0o644))
	return d.quire("v3", "send")
}

func (d syncretismDesk) v3Stored() string {
	me, err := os.ReadFile(d.path("me.info"))
	d.must(err)
	return filepath.Join("srv", strings.Split(string(me), "\n")[1], "report.txt")
}

func TestV3Send(t *testing.T) {
	d := newSyncretismDesk(t, nil)
	d.expect(1, "Fatal error: ", d.quire("v3", "send"))
	address, stop := servetest.Launch(t, d.v3Server())
	d.expect(0, "sent report.txt: 3 bytes, cksum 1219131554", d.v3Send(address, "abc"))
	stored := d.v3Stored()
	d.holds(stored, "abc")

	stop()
	address, _ = servetest.Launch(t, d.cramped(d.v3Server()))
	refusals := strings.Repeat("server responded with an error\n", 3)
	d.expect(1, refusals+"Fatal error: cannot send report.txt", d.v3Send(address, strings.Repeat("x", 1<<20)))
	d.holds(stored, "abc")

	d.must(os.Remove(d.path("me.info")))
	d.expect(1, refusals+"quire: hint: choose another name", d.v3Send(address, "new"))
	d.expect(0, "wrote me.info", d.quire("v3", "reissue", "srv", "Test User"))
	d.expect(0, "sent", d.v3Send(address, "new"))
	d.holds(stored, "new")
}

func TestV3VaultAfterALostMeInfo(t *testing.T) {
	d := newSyncretismDesk(t, map[string]string{"photos/grüße": "hello"})
	address, _ := servetest.Launch(t, d.v3Server())
	vault := "v3://alice@" + address + "/laptop"
	d.expect(0, "", d.quire("backup", "photos", vault))
	d.must(os.RemoveAll(d.path("home")))
	d.expect(1, "quire v3 reissue", d.quire("ls", vault))
	d.expect(0, "wrote alice.info", d.quire("v3", "reissue", "srv", "alice", "--to", "alice.info"))
	d.expect(0, "", d.quire("restore", vault+"?me=alice.info", "--to", "out"))
	d.holds("out/photos/grüße", "hello")
}

func TestV3CopyToAServerThatOnlyReceives(t *testing.T) {
	d := newSyncretismDesk(t, map[string]string{"photos/a": "first"})
	server := new(v3test.Plain).Start(t)
	target := "v3://alice@" + server.Address + "/laptop"
	d.expect(1, "quire copy VAULT", d.quire("backup", "photos", target))
	d.expect(0, "", d.quire("backup", "photos", "vault"))
	d.expect(0, "copied 1 revision", d.quire("copy", "vault", target))
	server.Requests()
	d.expect(0, "copied 0 revisions", d.quire("copy", "vault", target))
	if requests := server.Requests(); slices.Contains(requests, 1028) {
		t.Errorf("a copy with nothing to send made the requests %v", requests)
	}
	d.must(os.WriteFile(d.path("photos/b"), []byte("second"), 0o644))
	d.expect(0, "", d.quire("backup", "photos", "vault"))
	d.expect(0, "copied 1 revision", d.quire("copy", "vault", target))

	d.must(os.RemoveAll(d.path("home")))
	d.expect(0, "", d.quire("restore", server.Dir, "--to", "out"))
	d.holds("out/photos/a", "first")
	d.holds("out/photos/b", "second")
}

func TestV3Usage(t *testing.T) {
	d := newSyncretismDesk(t, nil)
	d.expect(outcome.Usage, "--oaep takes", d.quire("serve", "v3", "--listen", "127.0.0.1:0", "--oaep", "md5", "srv"))
	d.expect(1, "give the ROOT", d.quire("v3", "reissue", "elsewhere", "alice"))
	d.expect(0, "cryptography is weak", d.quire("v3", "send", "--help"))
	d.expect(0, "cryptography is weak", d.quire("serve", "v3", "--help"))
}

func TestV3Port(t *testing.T) {
	t.Chdir(t.TempDir())
	v3test.Must(t, os.Mkdir("root", 0o700))
	for _, step := range []struct {
		file, text string
		port       int
	}{{"other", "", 1256}, {"root/port.info", "1300\r\n", 1300}, {"port.info", "\ufeff1400", 1400}, {"port.info", "70000", 1256}} {
		v3test.Must(t, os.WriteFile(step.file, []byte(step.text), 0o600))
		var said strings.Builder
		port := newApp(nil, io.Discard, &said).v3Port("root")
		if port != step.port || strings.Contains(said.String(), "warning") != (port == 1256) {
			t.Errorf("%+v: got %d and %q", step, port, said.String())
		}
	}
}
