//go:build unix

package sftp_test

import (
	"io"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	library "github.com/pkg/sftp"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/local"
	"github.com/quire-backup/quire/backend/sftp"
	"github.com/quire-backup/quire/internal/dev/check"
	c "github.com/quire-backup/quire/internal/dev/conformance"
)

// TestMain makes the test program stand in for ssh, with the library's server at the other end.
// The tests on OpenSSH are in internal/dev/servers.
func TestMain(m *testing.M) {
	if !slices.Contains(os.Args, "as-ssh") {
		os.Exit(m.Run())
	}
	if slices.Contains(os.Args, "-s") {
		check.OK(check.Must(library.NewServer(struct {
			io.Reader
			io.WriteCloser
		}{os.Stdin, os.Stdout})).Serve())
	}
}

func open(t *testing.T, dir string) backend.Backend {
	// The race detector would otherwise wait a second at the end of each run.
	t.Setenv("GORACE", "atexit_sleep_ms=0")
	b, err := sftp.Open(c.Hasty(t), sftp.Config{Host: "nas", Path: filepath.ToSlash(dir), Command: `"` + check.Must(os.Executable()) + `" as-ssh`})
	c.Must(t, err)
	t.Cleanup(func() { c.Must(t, b.Close()) })
	return b
}

func TestConformance(t *testing.T) {
	c.Run(t, func(t *testing.T) backend.Backend { return open(t, filepath.Join(t.TempDir(), "my", "new vault")) })
}

func TestAVaultInADirectoryIsOneOverSFTP(t *testing.T) {
	dir := t.TempDir()
	near := check.Must(local.Open(dir))
	defer near.Close()
	c.Must(t, c.Put(t, near, "a/b"))
	check.Must(near.Begin(t.Context(), "a/unfinished", backend.MaxPut+1, backend.PutOptions{}))
	c.Must(t, os.MkdirAll(filepath.Join(dir, "@eaDir"), 0o700))
	c.Must(t, os.WriteFile(filepath.Join(dir, "@eaDir", "thumbnail"), nil, 0o600))
	if names, err := c.Names(t, open(t, dir), ""); err != nil || !slices.Equal(names, []string{"a/b"}) {
		t.Errorf("listed %q, %v", names, err)
	}
}

func TestAVaultThatVanishesIsNeitherEmptyNorMadeAgain(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "vault")
	b := open(t, dir)
	c.Must(t, c.Put(t, b, "a/b"))
	c.Must(t, os.RemoveAll(dir))
	_, errList := c.Names(t, b, "a/")
	_, errRead := c.Read(t, b, "a/b", 0, -1)
	for _, err := range []error{errList, errRead, c.Put(t, b, "a/c"), b.Delete(t.Context(), "a/b")} {
		if err == nil || !strings.Contains(err.Error(), "disappeared") {
			t.Errorf("got %v", err)
		}
	}
}

func TestAnUploadThatLostAPartIsNotCommitted(t *testing.T) {
	dir := t.TempDir()
	u := check.Must(open(t, dir).Begin(t.Context(), "large", backend.MaxPut+1, backend.PutOptions{}))
	c.Must(t, u.Put(t.Context(), 0, c.Bytes(1, backend.MaxPut)))
	c.Must(t, os.Truncate(check.Must(filepath.Glob(filepath.Join(dir, "large*")))[0], 0))
	c.Must(t, u.Put(t.Context(), 1, []byte{1}))
	if err := u.Commit(t.Context()); err == nil || !strings.Contains(err.Error(), "did not keep part 0") {
		t.Errorf("got %v", err)
	}
}

func TestAMissingProgramIsNamed(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	t.Setenv("QUIRE_SSH_COMMAND", "")
	if _, err := sftp.Open(t.Context(), sftp.Config{Host: "nas", Path: "v"}); err == nil || !strings.Contains(err.Error(), "needs the program ssh") {
		t.Errorf("got %v", err)
	}
}

func TestParseURL(t *testing.T) {
	parse := func(text string) (sftp.Config, error) { return sftp.ParseURL(check.Must(url.Parse("sftp://" + text))) }
	for text, want := range map[string]sftp.Config{
		"nas/srv/my%20vault":      {Host: "nas", Path: "/srv/my vault"},
		"me@[::1]:2222/~/a/b/":    {User: "me", Host: "::1", Port: 2222, Path: "a/b"},
		"me@example.org@my_nas/~": {User: "me@example.org", Host: "my_nas", Path: "."},
		"nas:/./~vault":           {Host: "nas", Path: "/./~vault"},
	} {
		if got, err := parse(text); got != want || err != nil {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"nas", "/v", "-oProxyCommand=x/v", "-l@nas/v", "a;b/v", "$(a)@nas/v", "me:secret@nas/v", "nas:0/v", "nas:65536/v", "nas/v?key=k", "nas/a%0Ab"} {
		if got, err := parse(text); err == nil {
			t.Errorf("%s: got %+v", text, got)
		}
	}
}

func TestATildeThatIsNoHomeIsRefused(t *testing.T) {
	for _, path := range []string{"/~bob/vault", "/~vault", "/~/~/vault", "//~/vault"} {
		if cfg, err := sftp.ParseURL(check.Must(url.Parse("sftp://nas" + path))); err == nil || !strings.Contains(err.Error(), "stands for a home") {
			t.Errorf("%s: %+v, %v", path, cfg, err)
		}
	}
}
