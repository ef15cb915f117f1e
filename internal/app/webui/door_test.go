package webui

import (
	"crypto/x509"
	"encoding/pem"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/dev/check"
)

func TestOnlyThePagesOwnRequestsGetIn(t *testing.T) {
	s := newSite(t, "files", "")
	s.write("docs/a", "private")
	s.backup()
	s.serve(Options{})
	u := check.Must(url.Parse(s.address))
	file, origin := at("docs/a", "").Link("download"), "http://"+u.Host
	for name, a := range map[string]answer{
		"no secret":      s.ask("GET", origin+"/"+file),
		"a wrong secret": s.ask("GET", origin+"/"+strings.Repeat("A", len(u.Path)-2)+"/"+file),
		"another host":   s.ask("GET", file, "Host", "example.org:"+u.Port()),
		"another origin": s.ask("GET", file, "Origin", "http://127.0.0.1:1"),
		"no origin":      s.ask("POST", "backup?job=home", "Origin", "null"),
		"another site":   s.ask("POST", "backup?job=home", "Sec-Fetch-Site", "same-site"),
	} {
		if a.StatusCode != http.StatusForbidden || strings.Contains(a.body, "private") || strings.Contains(a.body, u.Path) {
			t.Errorf("%s: %d %s", name, a.StatusCode, a.body)
		}
	}
	if a := s.ask("GET", file, "Host", "localhost:8080"); a.body != "private" {
		t.Errorf("through a tunnel: %d %s", a.StatusCode, a.body)
	}
	if first, second := s.ask("GET", s.once), s.ask("GET", s.once); first.Request.URL.String() != s.address || second.StatusCode != http.StatusForbidden {
		t.Errorf("the browser's address led to %s, and then gave %d", first.Request.URL, second.StatusCode)
	}
}

func TestAGetChangesNothing(t *testing.T) {
	s := newSite(t, "packs", "")
	s.write("docs/a", "one")
	s.backup()
	s.write("docs/a", "other")
	s.serve(Options{})
	listing := func() (all []string) {
		check.OK(filepath.WalkDir("usb", func(path string, _ fs.DirEntry, err error) error {
			all = append(all, path)
			return err
		}))
		return all
	}
	before := listing()
	for _, page := range []string{"./", "files", "search", "compare", "space", "image", "download", "restore", "backup", "stop", "unlock"} {
		s.ask("GET", at("docs", "").Link(page, "job", "home", "where", "origin", "overwrite", "yes", "q", "a", "history", "1"))
		s.ask("GET", at("docs", "").Link(page, "where", "folder", "to", "~/out"))
	}
	_, err := os.Stat("out")
	if !slices.Equal(before, listing()) || string(check.Must(os.ReadFile("docs/a"))) != "other" || err == nil || s.ask("GET", "task?id=0").StatusCode != http.StatusNotFound {
		t.Error("something was changed or started")
	}
}

func TestOnlyLoopbackGoesWithoutTLS(t *testing.T) {
	for _, address := range []string{":8080", "0.0.0.0:8080", "[::]:8080", "192.0.2.7:8080", "example.org:8080", "8080"} {
		if _, _, err := listen(Options{Listen: address}); outcome.Code(err) != outcome.Usage {
			t.Errorf("%s: got %v", address, err)
		}
	}
}

func TestTLS(t *testing.T) {
	s := newSite(t, "files", "")
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	pair := lender.TLS.Certificates[0]
	s.write("cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}))+
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: check.Must(x509.MarshalPKCS8PrivateKey(pair.PrivateKey))})))
	s.serve(Options{CertFile: "cert.pem"})
	s.client = lender.Client()
	if !strings.HasPrefix(s.address, "https://127.0.0.1:") {
		t.Fatal(s.address)
	}
	for host, want := range map[string]int{"example.com": http.StatusOK, "example.org": http.StatusForbidden} {
		if a := s.ask("GET", "./", "Host", host); a.StatusCode != want {
			t.Errorf("as %s: %d, %v", host, a.StatusCode, a.cut)
		}
	}
}

func TestAVaultIsUnlockedOnThePage(t *testing.T) {
	s := newSite(t, "files", "")
	s.write("docs/a", "one")
	s.backup()
	t.Setenv("QUIRE_PASSPHRASE", "")
	s.serve(Options{})
	s.shows("./", "needs its passphrase")
	for _, try := range [][2]string{{"", "Unlock usb"}, {"wrong", "does not open"}, {"correct horse", "Folders in usb"}} {
		reply := check.Must(s.client.PostForm(s.address+"unlock", url.Values{"passphrase": {try[0]}}))
		if body := string(check.Must(io.ReadAll(reply.Body))); !strings.Contains(body, try[1]) {
			t.Fatalf("with %q: %s", try[0], body)
		}
	}
	s.shows(s.finishes(s.ask("POST", "backup?job=home")), "It is done")
}
