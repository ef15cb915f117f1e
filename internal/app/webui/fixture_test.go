package webui

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/vault/tuning"
	"github.com/quire-backup/quire/sync"
)

// site is a machine with the job "home", which backs up docs to @usb, and the page that it serves.
type site struct {
	t             *testing.T
	ctx           context.Context
	session       access.Session
	client        *http.Client
	address, once string
}

func newSite(t *testing.T, layout, jobKeys string) *site {
	t.Chdir(t.TempDir())
	home := check.Must(os.Getwd())
	for name, value := range map[string]string{
		"HOME": home, "XDG_CONFIG_HOME": home + "/config", "XDG_CACHE_HOME": home + "/cache", "QUIRE_PASSPHRASE": "correct horse", "QUIRE_KEYCHAIN": "off",
	} {
		t.Setenv(name, value)
	}
	s := &site{t: t, ctx: tuning.With(t.Context(), tuning.Quick()), client: &http.Client{Transport: new(http.Transport)}}
	s.write("config.toml", fmt.Sprintf("[vaults.usb]\nlocation = 'usb'\nlayout = %q\n[jobs.home]\nsources = 'docs'\nvaults = 'usb'\n%s", layout, jobKeys))
	s.session = access.Session{ConfigPath: "config.toml", User: access.User{
		Stderr: io.Discard, Notef: func(string, ...any) {}, Warn: func(error) {}, Report: func(error) {}, Problem: func(string, error) {},
		Progress: func(sync.Progress) {}, EndProgress: func() {},
	}}
	return s
}

func (s *site) write(path, text string) {
	check.OK(os.MkdirAll(filepath.Dir(path), 0o700))
	check.OK(os.WriteFile(path, []byte(text), 0o600))
}

// backup returns the new revision's id.
func (s *site) backup() (id string) {
	check.OK(s.session.WithBackupVault(s.ctx, "@usb", false, func(v *access.Vault) error {
		result, err := v.Backup(s.ctx, "docs", sync.BackupOptions{})
		id = result.Revision.ID
		return err
	}))
	return id
}

func (s *site) serve(opt Options) {
	ctx, stop := context.WithCancel(s.ctx)
	ready, ended := make(chan struct{}), make(chan error, 1)
	opt.Ready = func(address, once string) {
		s.address, s.once = address, once
		close(ready)
	}
	go func() { ended <- Serve(ctx, s.session, opt) }()
	select {
	case err := <-ended:
		s.t.Fatal(err)
	case <-ready:
	}
	s.t.Cleanup(func() {
		stop()
		check.OK(<-ended)
	})
}

type answer struct {
	*http.Response
	body string
	// cut is the failure to read the body to its end.
	cut error
}

// ask sends a request to an address, or to a link of the page. Names and values of headers may follow.
func (s *site) ask(method, link string, headers ...string) answer {
	link = check.Must(check.Must(url.Parse(s.address)).Parse(link)).String()
	request := check.Must(http.NewRequestWithContext(s.ctx, method, link, nil))
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	request.Host = cmp.Or(request.Header.Get("Host"), request.Host)
	reply, err := s.client.Do(request)
	if err != nil {
		return answer{new(http.Response), "", err}
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	return answer{reply, string(body), err}
}

// shows checks that a page has each text, and none of those that start with '!'.
func (s *site) shows(link string, texts ...string) answer {
	s.t.Helper()
	a := s.ask(http.MethodGet, link)
	for _, text := range texts {
		if bare, unwanted := strings.CutPrefix(text, "!"); a.StatusCode != http.StatusOK || strings.Contains(a.body, bare) == unwanted {
			s.t.Fatalf("%s: status %d, and want %q in:\n%s", link, a.StatusCode, text, a.body)
		}
	}
	return a
}

// finishes waits for the task whose page is started, and returns its link.
func (s *site) finishes(started answer) string {
	id := started.Request.URL.Query().Get("id")
	for strings.Contains(s.shows("progress?id="+id, "running").body, `"running":true`) {
		time.Sleep(10 * time.Millisecond)
	}
	return "task?id=" + id
}

func at(path, moment string) place { return place{"usb", path, moment} }
